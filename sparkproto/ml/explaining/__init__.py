"""Describing each cluster. Imports `base` and the layers below."""
