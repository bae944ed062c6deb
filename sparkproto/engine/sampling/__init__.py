"""Giving each row of a DataFrame its fold. Imports Spark, `reading` and kernels."""
