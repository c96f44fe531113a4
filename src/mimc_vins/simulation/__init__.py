"""Simulated recordings of any rig on any path."""
