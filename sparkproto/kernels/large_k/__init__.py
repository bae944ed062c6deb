"""Coarse cells that tell which centers a row need meet, and merging over near pairs.

Imports only kernels.
"""
