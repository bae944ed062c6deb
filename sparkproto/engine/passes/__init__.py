"""Running a pass on the executors, and the cache there that passes read.

Imports Spark, the decoding in `reading`, the dataset and kernels.
"""
