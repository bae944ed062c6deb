"""Balanced folds for cross-validation. Imports `base` and the layers below."""
