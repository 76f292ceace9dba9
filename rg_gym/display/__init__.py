"""What tables and figures have in common."""
