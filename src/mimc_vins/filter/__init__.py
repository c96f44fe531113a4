"""The estimator: an MSCKF with SLAM landmarks. It knows nothing of files, threads, images or wall clocks.

Begin with `Estimator.step` in `estimator.py`. Comments cite the MIMC-VINS paper as "paper, eq. N", and the sections of
docs/method.md as "method: Section". In formulas, [a] is the cross-product matrix of a, θ is a rotation's error, and
δx is the error of any other value x. A covariance, pose or sample is "sound" if it is finite and can be true.
"""
