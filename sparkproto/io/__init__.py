"""Reading users' files, frames and catalog tables, and writing rows, on the driver or in Spark."""
