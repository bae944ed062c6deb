"""Splitting rows in memory into folds that resemble each other. Imports only kernels."""
