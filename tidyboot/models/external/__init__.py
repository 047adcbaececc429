"""statsmodels models, given as a callable and run on each resample's rows."""
