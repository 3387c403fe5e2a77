"""From a user's frames, arrays and files to typed columns."""
