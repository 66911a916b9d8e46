"""From formula text and a frame to blocks. Private; it alone knows patsy and formulaic."""
