"""Size limits: the priced rule, and finding its prices. Imports only kernels."""
