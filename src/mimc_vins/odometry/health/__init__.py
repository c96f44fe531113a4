"""Fault detection and isolation: which sensors each step may use, their readmission, and recovery from a loss."""
