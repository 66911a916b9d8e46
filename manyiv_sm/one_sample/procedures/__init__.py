"""Functions of a fit: its tests, its strength and its rivals. Each follows its covariance."""
