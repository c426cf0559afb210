"""The mathematics of the paper, in NumPy and SciPy alone."""
