filter:
  landmarks: 25
tracker.features: 100
