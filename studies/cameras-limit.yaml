# Why six cameras do not halve the error on the car's path. The first two rows are those of cameras.yaml.
title: What limits six cameras
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/outdoor.txt
scenario:
  features: 25
  readouts_s: [0.010, 0.015, 0.020]
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.003}
rows:
  - {label: 1 camera, cameras: 1}
  - {label: 6 cameras, cameras: 6}
  - {label: 1 camera with a window of 3 s, cameras: 1, filter.clones: 30}
  - {label: 6 cameras with a window of 3 s, cameras: 6, filter.clones: 30}
  - {label: 1 camera with landmarks, cameras: 1, filter.landmarks: 150}
  - {label: 6 cameras with landmarks, cameras: 6, filter.landmarks: 150}
  # Six cameras take 9.7 times as many images as the first, which carries as much information as this pixel noise.
  - {label: 1 camera as precise as six, cameras: 1, pixel_noise: 0.32, filter.pixel_noise: 0.32}
