"""Formula text becomes a design matrix. Nothing here knows a solver."""
