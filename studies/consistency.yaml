# The parameters are those of the paper's Table I, but the readout times start at zero, so their prior is wider.
title: Consistency of 3 IMUs and 3 cameras
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/tum.txt
scenario:
  features: 25
  readouts_s: [0.010, 0.015, 0.020]
  zero_readouts: true
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.015}
rows:
  - {imus: 3, cameras: 3}
