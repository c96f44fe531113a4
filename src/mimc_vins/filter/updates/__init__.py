"""The kinds of update: multi-IMU constraint, MSCKF features, SLAM landmarks and ZUPT."""
