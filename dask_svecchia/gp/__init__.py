"""The Gaussian process: covariance, likelihood, estimation and prediction."""
