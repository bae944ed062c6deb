"""Reading users' files and catalog tables, on the driver or in Spark.

Imports the engine, and neither `ml` nor `cli`.
"""
