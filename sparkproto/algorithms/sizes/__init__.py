"""Refitting a clustering so that each cluster's weight lies within limits.

Imports `clustering`, `outliers`, `sampling`, the dataset and kernels.
"""
