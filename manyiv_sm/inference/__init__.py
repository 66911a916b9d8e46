"""From a reduction to tests and confidence sets. Private; pure functions."""
