"""What each cluster looks like. Imports the dataset, kernels and other algorithms."""
