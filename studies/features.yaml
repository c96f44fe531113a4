# The parameters are those of the paper's Table I, and each reference is the paper's ATE.
title: Features against cameras
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/tum.txt
scenario:
  readouts_s: [0.010, 0.015, 0.020]
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.003}
rows:
  - {cameras: 1, features: 150, reference: [0.507, 0.362]}
  - {cameras: 2, features: 75, reference: [0.589, 0.298]}
  - {cameras: 3, features: 50, reference: [0.564, 0.304]}
  - {cameras: 1, features: 50, reference: [0.950, 0.744]}
  - {cameras: 2, features: 50, reference: [0.747, 0.354]}
