"""Finding far values and stray rows, and fitting without them.

Imports the dataset, kernels and other algorithms.
"""
