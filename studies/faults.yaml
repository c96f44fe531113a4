# 200 random schedules of every kind of fault, each compared with one sound IMU and camera on the same path and seed.
title: Random faults
runs: 25
paths: [walk, drone, stop-and-go, car]
scenario:
  duration_s: 50
  readouts_s: [0.010, 0.015, 0.020]
baseline: one sound pair
rows:
  - {label: one sound pair}
  - {label: 2 IMUs and 2 cameras, imus: 2, cameras: 2, random_faults: 7}
  - {label: 3 IMUs and 3 cameras, imus: 3, cameras: 3, random_faults: 7}
