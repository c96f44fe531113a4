# The parameters are those of the paper's Table I, and each reference is the paper's ATE.
title: One to six cameras
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/outdoor.txt
  - ${MIMC_DATA:-../../shared/data}/trajectories/tum.txt
  - ${MIMC_DATA:-../../shared/data}/trajectories/gore.txt
scenario:
  features: 25
  readouts_s: [0.010, 0.015, 0.020]
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.003}
rows:
  - {cameras: 1, reference: [1.091, 0.982]}
  - {cameras: 2, reference: [0.733, 0.676]}
  - {cameras: 3, reference: [0.544, 0.589]}
  - {cameras: 4, reference: [0.418, 0.504]}
  - {cameras: 5, reference: [0.394, 0.448]}
  - {cameras: 6, reference: [0.331, 0.425]}
