"""From a reduction to coefficients and covariances. Private; pure functions."""
