"""The tidy, dataframe-first bootstrap."""
