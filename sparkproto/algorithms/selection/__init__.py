"""Choosing the number of clusters, once or at every node of a tree.

Imports the dataset, kernels and other algorithms.
"""
