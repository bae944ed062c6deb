"""Weighted rank sums for the feature ranking.

Imports only kernels, and none of `learning`.
"""
