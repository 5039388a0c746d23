"""Points along optimal trajectories, for a nominal plant."""
