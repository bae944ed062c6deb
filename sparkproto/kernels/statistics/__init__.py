"""Weighted sums, bounds and quantile windows, by group and feature. Imports only kernels."""
