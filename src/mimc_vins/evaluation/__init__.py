"""Scores a trajectory or a calibration against the truth."""
