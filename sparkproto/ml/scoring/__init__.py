"""Using a fitted model without Spark: scoring rows in this process, and export to PMML.

Imports the other topics of `ml`, none of which imports it.
"""
