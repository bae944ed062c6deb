"""Comparing two columns of labels inside Spark. Imports Spark, `reading` and kernels."""
