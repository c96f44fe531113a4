"""Dense linear algebra for kernels: calls to BLAS, and vector loops where a call would cost too much."""
