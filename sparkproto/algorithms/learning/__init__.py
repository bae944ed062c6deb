"""The minimal learning machine.

Imports the dataset, kernels, `clustering` and `sampling`, and neither `ranking` nor `seeding`.
"""
