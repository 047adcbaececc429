"""What render.py is made of."""
