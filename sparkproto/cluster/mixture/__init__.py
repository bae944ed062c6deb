"""Mixtures of Gaussian numbers and latent-class categories. Only `estimator` may import PySpark."""
