"""What `rg-gym bench` measures."""
