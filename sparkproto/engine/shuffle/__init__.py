"""Moving values between executors by key. Imports Spark, `reading`, `passes` and kernels."""
