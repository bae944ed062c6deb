"""Refitting a clustering so that each cluster's weight lies within limits."""
