"""Back ends: each says how far given references survive given scenarios, and nothing else."""
