"""The estimator. It knows nothing of files, threads, images or wall clocks."""
