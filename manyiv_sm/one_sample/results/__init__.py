"""The public results. Each method checks its arguments, calls a function of the fit, and labels."""
