"""Many slices: tuning once, streaming, workers and resuming."""
