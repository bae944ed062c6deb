"""Ranking features by how well they separate groups.

Imports the dataset and kernels, and neither `learning` nor `seeding`.
"""
