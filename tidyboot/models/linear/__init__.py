"""Least squares, with its robust standard errors and closed-form jackknife."""
