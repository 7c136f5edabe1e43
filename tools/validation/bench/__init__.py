"""Speed, measured beside peers and floors in one run."""
