"""Calibration files: Kalibr, EuRoC, Basalt, MINS, OpenVINS and ROS's CameraInfo."""
