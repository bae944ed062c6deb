"""Counting and coding a frame's categories in the JVM. Imports Spark, `reading` and kernels."""
