"""Estimators that choose k.

Imports `base`, `clustering`, `validation`, `display` and the layers below.
"""
