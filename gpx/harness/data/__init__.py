"""The named data sets, and honest splits."""
