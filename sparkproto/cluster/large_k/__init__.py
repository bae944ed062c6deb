"""The fit for thousands of clusters, in which a row meets only the centers near it."""
