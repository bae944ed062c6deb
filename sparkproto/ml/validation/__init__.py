"""Judging a clustering.

Imports `base`, `clustering` and the layers below; `trust` alone also takes a KSelector.
"""
