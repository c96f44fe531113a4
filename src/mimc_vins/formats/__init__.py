"""Files in and out: rigs, recordings, settings, trajectories and results."""
