"""Learning how to turn columns into features.

Imports the dataset, kernels and other algorithms.
"""
