"""The estimators: one class each, whose fields are its tuning constants."""
