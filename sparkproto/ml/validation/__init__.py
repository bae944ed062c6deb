"""Judging a clustering. Imports `base`, `clustering` and the layers below."""
