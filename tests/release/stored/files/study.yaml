title: One run
runs: 5
start: truth
alignment: posyaw
paths: [walk]
scenario: {duration_s: 3}
settings: {filter.landmarks: 10}
rows: [{label: mono, sensors: [imu0, cam0], reference: [0.3, 0.03]}]
grid: {filter.clones: [10]}
baseline: mono, clones 10
