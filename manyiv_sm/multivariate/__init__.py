"""Errors in variables, reduced-rank regression and cointegration."""
