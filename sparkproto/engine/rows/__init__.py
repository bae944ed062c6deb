"""Applying a kernel to each row, for `transform`. Imports Spark, `reading` and kernels."""
