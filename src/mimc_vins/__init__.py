"""Visual-inertial odometry for any number of unsynchronised, roughly calibrated cameras and IMUs."""
