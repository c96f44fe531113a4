"""Scores trajectories, and runs Monte-Carlo studies."""
