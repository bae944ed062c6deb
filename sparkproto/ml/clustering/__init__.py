"""The three estimators, their model and its summary.

Imports `base`, `seeding`, `display` and the layers below.
"""
