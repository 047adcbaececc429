"""Frames in, ggplots out."""
