"""The parameters and warnings about outliers. Imports `ml.base` and the layers below."""
