"""Two samples, or their summary statistics: from a problem to a fit and its results."""
