# The paper's test: of three pairs of an IMU and a camera, the first fails at 96 s and the second at 192 s.
title: Two of three pairs die
runs: 30
paths:
  - ${MIMC_DATA:-../../shared/data}/trajectories/tum.txt
scenario:
  imus: 3
  cameras: 3
  features: 25
  readouts_s: [0.010, 0.015, 0.020]
settings:
  filter: {clones: 10, landmarks: 0, gyro_bias_sigma: 0.01, accel_bias_sigma: 0.01}
  calibration: {readout_sigma: 0.003}
baseline: the last pair alone
rows:
  - {label: two pairs die, dropouts: [imu0@96, cam0@96, imu1@192, cam1@192]}
  - {label: the last pair alone, sensors: [imu2, cam2]}
  - {label: no failure}
  - {label: two pairs die with 50 landmarks, dropouts: [imu0@96, cam0@96, imu1@192, cam1@192], filter.landmarks: 50}
