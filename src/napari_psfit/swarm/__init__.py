"""The general particle swarm, and the expressions that users give it."""
