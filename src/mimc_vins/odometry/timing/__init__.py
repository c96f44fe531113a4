"""Puts the sensors' measurements on one clock and in one order, and chooses the time of each step."""
