"""Steps that only a variant of k-means needs, such as RPKM's grid. Imports only kernels."""
