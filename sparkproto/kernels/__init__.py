"""Arrays in, arrays out: one step on one block of rows. Imports NumPy and SciPy only."""
