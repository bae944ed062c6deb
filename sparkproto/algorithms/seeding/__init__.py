"""Finding the centers that a fit starts from.

Imports the dataset, kernels, `clustering` and `sampling`.
"""
