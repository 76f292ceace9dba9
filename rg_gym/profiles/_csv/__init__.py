"""Reading a profile from delimited text, as people and instruments save it."""
