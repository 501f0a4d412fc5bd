"""Flying lines."""
