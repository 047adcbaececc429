"""Linear algebra that the formulas and every model share."""
