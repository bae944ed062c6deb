"""K-means* and RPKM as estimators.

Imports `base`, `clustering`, `seeding` and the layers below.
"""
