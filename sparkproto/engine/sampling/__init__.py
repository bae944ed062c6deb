"""Drawing a weighted sample of a table, and giving each row its fold.

Imports Spark, `reading` and kernels.
"""
