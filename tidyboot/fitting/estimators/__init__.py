"""Models, statistics and predictions, each behind the one estimator protocol."""
