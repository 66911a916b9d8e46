"""The two-sample estimators: one class each, whose fields are its options."""
