"""The decision in compiled code, for every compiled back end. `numpy_search.py` states the same in NumPy."""
