"""What the families of models share, and every use of statsmodels' internals."""
