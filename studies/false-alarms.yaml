# Nothing fails here, so every event is a false alarm. The odometry initialises by itself, from a perturbed calibration.
title: No faults
runs: 7
start: auto
paths: [walk, drone, stop-and-go, car]
scenario:
  duration_s: 50
  features: 40
  depth_range_m: [2, 10]
  outliers: 0.01
  lost_frames: 0.02
  lost_samples: 0.02
  readouts_s: [0.010, 0.015, 0.020]
rows:
  - {imus: 2, cameras: 2}
  - {imus: 3, cameras: 3}
