"""Distances over the available values, to centers and between rows. Imports only kernels."""
