"""What a running robot adds: a thread for the filter, load shedding, and a state at IMU rate."""
