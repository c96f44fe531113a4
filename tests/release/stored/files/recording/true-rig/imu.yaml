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
  - [-0.5954416541790111, 0.34931256160402024, -0.7234846029973275, 0.0320048095499355]
  - [-0.658713820801081, 0.3032780467140814, 0.6885626541331825, 0.05112909218652545]
  - [0.4599405817648671, 0.8865681929140753, 0.04951263029638514, 0.008275816363474239]
  - [0.0, 0.0, 0.0, 1.0]
  accelerometer_noise_density: 0.002
  accelerometer_random_walk: 0.003
  gyroscope_noise_density: 0.00016968
  gyroscope_random_walk: 1.9393e-05
  model: calibrated
  time_offset: -0.006355
  update_rate: 400.0
