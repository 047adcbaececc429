"""Resamples in, fits out."""
