"""Reading a profile from a table, as people and instruments save it. `read` has the steps in order."""
