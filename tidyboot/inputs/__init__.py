"""Whatever the user holds becomes one clean polars frame."""
