"""The general swarm in CUDA, in float64."""
