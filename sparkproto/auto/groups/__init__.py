"""GroupedClustering: a model for each group of rows."""
