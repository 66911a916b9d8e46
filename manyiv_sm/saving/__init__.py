"""Models and results to a versioned tree of built-in types, and back."""
