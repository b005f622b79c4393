"""What learned priors share: their base class, their file, and training patches."""
