# The parameters are those of the paper's Table I, and each reference is the paper's ATE.
title: With and without first-estimate Jacobians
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
  - {imus: 1, cameras: 1, filter.fej: true, reference: [0.415, 0.421]}
  - {imus: 2, cameras: 2, filter.fej: true, reference: [0.288, 0.285]}
  - {imus: 3, cameras: 3, filter.fej: true, reference: [0.210, 0.250]}
  - {imus: 1, cameras: 1, filter.fej: false, reference: [1.021, 0.557]}
  - {imus: 2, cameras: 2, filter.fej: false, reference: [0.583, 0.385]}
  - {imus: 3, cameras: 3, filter.fej: false, reference: [0.462, 0.394]}
