"""The method of Soltani, Andersen and Hansen: its prior, learning, solvers and automatic choices."""
