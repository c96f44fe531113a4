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
  - [-0.5955390136154434, 0.34939019072315675, -0.723366973180544, 0.02992080308200493]
  - [-0.6586667505712962, 0.3031162385079636, 0.6886789220272633, 0.051720218105422676]
  - [0.4598819358855004, 0.8865929396172855, 0.04961415591325084, 0.008391812816106781]
  - [0.0, 0.0, 0.0, 1.0]
  accelerometer_noise_density: 0.002
  accelerometer_random_walk: 0.003
  gyroscope_noise_density: 0.00016968
  gyroscope_random_walk: 1.9393e-05
  model: calibrated
  time_offset: -0.00643316762879634
  update_rate: 400.0
