"""Maps from a row's values to the features that are clustered. Imports only kernels."""
