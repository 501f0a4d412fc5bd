"""The checks before anything moves."""
