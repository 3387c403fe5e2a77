"""The gpx command."""
