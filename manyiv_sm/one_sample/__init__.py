"""One sample: from a problem, by an estimator and a covariance, to a fit and its results."""
