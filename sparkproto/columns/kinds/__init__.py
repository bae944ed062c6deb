"""The kinds of column, one in each file."""
