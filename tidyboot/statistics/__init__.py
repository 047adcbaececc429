"""Bare statistics: the user's expressions and functions, computed on rows."""
