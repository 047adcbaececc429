"""Argument checks, memory limits, workers and progress."""
