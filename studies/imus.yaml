# The parameters are those of the paper's Table I, and each reference is the paper's ATE.
title: One to six IMUs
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
  - {imus: 1, reference: [1.091, 0.983]}
  - {imus: 2, reference: [0.959, 0.808]}
  - {imus: 3, reference: [0.875, 0.733]}
  - {imus: 4, reference: [0.762, 0.681]}
  - {imus: 5, reference: [0.700, 0.662]}
  - {imus: 6, reference: [0.657, 0.630]}
