"""NumPy functions: their evaluations, their differences, and the callbacks that reach them."""
