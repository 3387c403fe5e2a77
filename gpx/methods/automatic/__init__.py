"""Methods that choose for the user."""
