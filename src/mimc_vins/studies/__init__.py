"""Monte-Carlo studies: a grid of simulated runs, and its tables."""
