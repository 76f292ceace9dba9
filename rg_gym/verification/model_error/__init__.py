"""How far a simulator departs from its model, and the margin that covers it."""
