"""Reading users' own files as numbers, or saying exactly why that cannot be done."""
