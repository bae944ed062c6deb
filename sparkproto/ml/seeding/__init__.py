"""The parameters that choose the seeding. Imports `base`, `clustering` and the layers below."""
