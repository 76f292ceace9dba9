"""Random plant families, on which the governor must keep the limits or say why it cannot."""
