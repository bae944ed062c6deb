"""The minimal learning machine."""
