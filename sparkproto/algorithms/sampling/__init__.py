"""Drawing rows: at random, as a weighted sample, or spread over the data.

Imports the dataset, kernels and the geometries, but not `seeding`.
"""
