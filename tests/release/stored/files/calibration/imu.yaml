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
  - [-0.5957506544188903, 0.34902482602172274, -0.7233690818523878, 0.029765194627763305]
  - [-0.6585712646665571, 0.3032596746280244, 0.6887070923839803, 0.05141484883478064]
  - [0.45974454549777427, 0.8866877920469008, 0.049190571454644796, 0.00743103048864331]
  - [0.0, 0.0, 0.0, 1.0]
  accelerometer_noise_density: 0.002
  accelerometer_random_walk: 0.003
  gyroscope_noise_density: 0.00016968
  gyroscope_random_walk: 1.9393e-05
  model: calibrated
  time_offset: -0.006429260906787152
  update_rate: 400.0
