"""The general swarm in Numba, in float64."""
