"""What happens to raw data before the filter sees it: images become tracks, and false IMU samples are dropped."""
