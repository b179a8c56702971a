"""The swarm for any model: `minimize`, `fit_curves`, and the expressions that they compile."""
