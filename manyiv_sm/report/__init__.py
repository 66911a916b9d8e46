"""Summary tables and plots. Private."""
