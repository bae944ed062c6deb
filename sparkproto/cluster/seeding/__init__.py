"""Finding the centers that a fit starts from."""
