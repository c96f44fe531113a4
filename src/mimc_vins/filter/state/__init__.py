"""The state: its named blocks, its mean, its covariance, and the directions that no sensor can observe."""
