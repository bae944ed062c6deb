"""Telling far values and stray rows from the rest, on arrays in memory. Imports only kernels."""
