"""A fitted model, with one file for each thing that a user does with it."""
