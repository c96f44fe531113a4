"""Initialisation: finds the first state, at rest, in motion, or as given."""
