"""Finding stray rows, and fitting without them."""
