"""The statsmodels classes, which wire the other rooms together. Import them from the top."""
