imu0:
  T_i_b:
  - [1.0, 0.0, 0.0, 0.0]
  - [0.0, 1.0, 0.0, 0.0]
  - [0.0, 0.0, 1.0, 0.0]
  - [0.0, 0.0, 0.0, 1.0]
  accelerometer_noise_density: 0.002
  accelerometer_random_walk: 0.003
  gyroscope_noise_density: 0.00016968
  gyroscope_random_walk: 1.9393e-05
  model: calibrated
  time_offset: 0.0
  update_rate: 400.0
imu1:
  T_i_b:
  - [-0.6157331999467776, 0.3417918414052137, -0.7099654665067414, 0.030363971667540453]
  - [-0.6316102505673631, 0.3246159757662217, 0.7040546567245874, 0.05000890286712829]
  - [0.471106270242219, 0.881931292916958, 0.016002397079446153, -0.005219101372235074]
  - [0.0, 0.0, 0.0, 1.0]
  accelerometer_noise_density: 0.002
  accelerometer_random_walk: 0.003
  gyroscope_noise_density: 0.00016968
  gyroscope_random_walk: 1.9393e-05
  model: calibrated
  time_offset: -0.006311645175263781
  update_rate: 400.0
