"""Recover a plan from a plain long frame, which has only its rows."""
