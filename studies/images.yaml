# Rendered images through the tracker, on a rig like the paper's real one, with its settings for that rig.
title: One pair against 3 cameras and 2 IMUs, on images
runs: 30
start: auto
paths: [walk]
scenario:
  duration_s: 40
  images: true
  resolution: 640x480
  camera_rates_hz: [15]
  readouts_s: [0.018]
settings:
  filter: {clones: 12, landmarks: 25}
  tracker: {features: 100}
rows:
  - {imus: 1, cameras: 1}
  - {imus: 2, cameras: 3}
