"""Steps of the minimal learning machine. Imports only kernels, and none of `ranking`."""
