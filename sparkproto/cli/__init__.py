"""The `sparkproto` command: its flags, the job, the output folder and the report.

May import every other package, and imports Spark only once it is needed.
"""
