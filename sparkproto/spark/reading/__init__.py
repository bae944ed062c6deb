"""From the columns of a DataFrame or an Arrow table to blocks."""
