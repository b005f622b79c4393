"""The Gaussian patch mixture: its prior, learning, solver and automatic choices."""
