"""Comparisons, diagnostics and simulation studies built on the verbs."""
