"""The ways to resample, one in each file."""
