"""What follows from a `Model` alone, whatever plan it is governed with."""
