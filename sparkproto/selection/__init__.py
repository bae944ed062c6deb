"""Judging a clustering and choosing k: indices, the hierarchy, stability and separation."""
