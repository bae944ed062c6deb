"""What every topic needs of Spark: the sample, a pass, a row step, Params and saving."""
