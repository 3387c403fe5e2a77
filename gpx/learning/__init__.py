"""Finding hyperparameters: a start, an objective, a step and a rule for stopping."""
