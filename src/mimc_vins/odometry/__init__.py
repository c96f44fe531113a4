"""Puts measurements in time order, runs the trackers, and drives the start and the filter."""
