"""Learns from the data what the rig file does not say or gets wrong: noise, and how far to trust the calibration."""
