"""The decision in compiled code, for every compiled back end. `oracle.py` states the same in NumPy."""
