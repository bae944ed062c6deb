"""Runs plans and kernels on the rows of a DataFrame.

Imports Spark, the dataset and the kernels, but no algorithm. What runs on executors needs no Spark.
"""
