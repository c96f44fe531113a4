# What it costs not to know the sensors' flaws. The odometry initialises by itself, from a perturbed calibration.
# No sensor fails, so every event is a false alarm.
title: Cheap sensors
runs: 10
start: auto
paths: [walk, drone, car]
scenario:
  duration_s: 60
  features: 50
  depth_range_m: [2, 10]
rows:
  - {label: "1 IMU, 1 camera, ideal"}
  - {label: "1 IMU, 1 camera, cheap, declared", sensors: cheap, declared: true}
  - label: 1 IMU, 1 camera, cheap, undeclared
    sensors: cheap
    baseline: 1 IMU, 1 camera, cheap, declared
  - {label: "4 IMUs, 2 cameras, ideal", imus: 4, cameras: 2}
  - {label: "4 IMUs, 2 cameras, cheap, declared", imus: 4, cameras: 2, sensors: cheap, declared: true}
  - label: 4 IMUs, 2 cameras, cheap, undeclared
    imus: 4
    cameras: 2
    sensors: cheap
    baseline: 4 IMUs, 2 cameras, cheap, declared
