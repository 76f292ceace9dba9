"""From the arguments that a user gives to a `Model` and its `Analysis`."""
