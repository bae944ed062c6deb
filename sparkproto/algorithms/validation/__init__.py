"""Judging a clustering that is given.

Imports the dataset, kernels and other algorithms.
"""
