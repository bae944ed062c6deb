"""The minimal learning machine as estimators.

Imports `base` and the layers below, and neither `ranking` nor `seeding`.
"""
