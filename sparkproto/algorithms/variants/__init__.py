"""Published variants of k-means with a course of their own: K-means* and RPKM.

Imports the dataset, kernels and other algorithms.
"""
