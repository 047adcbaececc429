"""Summaries become the tables and sentences of a paper."""
