"""The covariances: one class each, and the table of their names."""
