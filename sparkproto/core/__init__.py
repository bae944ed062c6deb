"""Blocks, plans, metrics, statistics and compiled loops. Nothing here imports Spark."""
