"""The search behind `discover`. It needs NumPy, SciPy and SymPy, so it is imported on first use."""
