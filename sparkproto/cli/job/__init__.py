"""The work of a run, on one reading of the table: prepare, fit, judge, explain and label.

Imports `ml`, `tables` and the layers below. A table that the driver holds needs no JVM here.
"""
