"""Files -> one clean polars frame, with a note of all that was set aside."""
