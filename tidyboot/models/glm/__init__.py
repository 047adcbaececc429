"""Generalised linear models, refitted on many reweightings at once."""
