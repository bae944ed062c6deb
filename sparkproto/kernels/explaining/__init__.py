"""Which rows show what a cluster is like. Imports only other kernels."""
