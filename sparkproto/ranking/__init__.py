"""Which features separate the clusters, and what each cluster looks like in them."""
