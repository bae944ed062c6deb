"""The fit for thousands of clusters, in which a row meets only the centers near it.

Imports the dataset, kernels, `sampling`, `seeding`, and `clustering` except for its `fit`.
"""
