"""Comparing two labelings, or two sets of prototypes. Imports only kernels."""
