"""AutoClustering: from a table to its clusters, and what they mean."""
