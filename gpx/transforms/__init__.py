"""Invertible steps between the user's units and the numbers that a GP sees."""
