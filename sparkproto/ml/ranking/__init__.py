"""The feature ranker.

Imports `base`, `display` and the layers below, and neither `learning` nor `seeding`.
"""
