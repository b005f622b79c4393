"""Reconstruction algorithms on arrays and operators, one a file."""
