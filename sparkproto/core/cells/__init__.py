"""Cells as people write them: numbers, times, levels and the names of columns."""
