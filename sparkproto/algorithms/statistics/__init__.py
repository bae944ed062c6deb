"""Exact weighted quantiles in a few passes. Imports the dataset and kernels."""
