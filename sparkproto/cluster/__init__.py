"""Lloyd's loop and its geometries, the published variants, and the fitted model."""
