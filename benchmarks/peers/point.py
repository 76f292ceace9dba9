"""The benchmark point: the one decision that every search is timed on."""

# The 200 A equilibrium, as the paper's authors round it.
STATE = (208310.0, 8420.0, 223399.0, -0.0155)
PREVIOUS = 160.0
DESIRED = 220.0
GRID_SIZE = 32
SCENARIOS = 1024
HORIZON = 1024
THREADS = 2
