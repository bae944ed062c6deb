"""The metrics, and distances over the available values, to centers and between rows."""
