"""Arrays in, estimates out. Nothing here knows a formula or a scheme."""
