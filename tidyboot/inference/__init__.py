"""Fits in, summaries out."""
