"""Rotations, pose interpolation and lens models."""
