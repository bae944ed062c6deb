"""A standalone cluster whose master, driver and workers are separate hosts: `make test-hosts`.

`network` makes the hosts and knows nothing of Spark. `cluster` runs Spark on them.
`driver_program` runs on the driver's host, so it may import nothing from `tests`.
"""
