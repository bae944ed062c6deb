"""From bytes to cells and numbers: encodings, delimiters, header rows and decimal marks.

Imports only the kernels and the options of `tables`, and never Spark.
"""
