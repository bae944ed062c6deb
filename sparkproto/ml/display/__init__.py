"""Plots and HTML for notebooks and the report.

May import any topic of `ml`, and imports matplotlib only when it draws.
"""
