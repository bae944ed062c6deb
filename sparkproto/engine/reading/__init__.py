"""From a DataFrame's columns to blocks. Imports Spark, `passes`, the dataset and kernels."""
