"""Named data sets and users' own files."""
