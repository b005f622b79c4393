"""What methods share when they fit a scan: the problem, data terms, noise and held-out rays."""
