"""Running a pass or a shuffle on the executors, and the cache there that passes read."""
