"""Exact quantile regression on many reweightings of one sample."""
