"""From arrays and frames as users have them to clean, aligned columns. Private."""
