"""The geometries, Lloyd's refinement, and a whole fit from seeds to prototypes.

Imports the dataset, kernels and other algorithms. Only `fit` imports `seeding` and `large_k`.
"""
