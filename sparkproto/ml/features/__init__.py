"""Stages that prepare features for clustering. Imports `base` and the layers below."""
