"""The same work on gpx and on each peer library, for benchmark_peers.py."""
