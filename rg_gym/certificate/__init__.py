"""What a reference must pass to be certified. Read `certificate.py` first.

The method is model predictive shielding (Bastani, 2021) with tightened constraints (Chisci, Rossiter and Zappa, 2001).
Nothing here searches for a reference, or knows a back end.
"""
