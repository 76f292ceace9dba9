"""What follows from a `Model`: its steady states, admissible set, horizon and corners."""
