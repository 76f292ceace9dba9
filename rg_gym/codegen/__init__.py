"""From a `Program` to machine code, and what that code needs as it runs. Nothing here knows of decisions."""
