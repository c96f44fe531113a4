"""Finds the first state: at rest, in motion, or as given."""
