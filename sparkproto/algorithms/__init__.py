"""The methods, as plans of passes, each written once for every geometry and engine.

Imports the dataset and the kernels, and never Spark.
"""
