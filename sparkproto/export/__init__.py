"""Using a fitted model without Spark: the scorer, SQL and PMML."""
