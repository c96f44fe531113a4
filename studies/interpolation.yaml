# The parameters are those of the paper's Table I, and each reference is the paper's ATE.
title: Interpolation order, with six cameras and a 5 Hz base
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/tum.txt
scenario:
  features: 25
  readouts_s: [0.010, 0.015, 0.020]
  cameras: 6
  camera_rates_hz: [5, 11, 13, 23, 18, 22]
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.003}
rows:
  - {filter.interpolation_order: 1, reference: [0.274, 0.180]}
  - {filter.interpolation_order: 3, reference: [0.270, 0.179]}
  - {filter.interpolation_order: 5, reference: [0.273, 0.180]}
  - {filter.interpolation_order: 7, reference: [0.302, 0.181]}
