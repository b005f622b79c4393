"""The learned priors and their file format."""
