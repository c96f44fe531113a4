"""Calibration from nothing, and the diagnosis of a wrong rig or recording."""
