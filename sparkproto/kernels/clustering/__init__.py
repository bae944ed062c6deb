"""What a fitted clustering computes for each row. Imports only kernels."""
