"""The Spark ML surface: parameters, estimators, models and evaluators.

Imports Spark, the engine and the algorithms, and neither `tables` nor `cli`.
"""
