"""What a run shows to people: report.html, and a digest for the terminal.

Imports `job` for its results, and `ml.display`.
"""
