"""How work is run: devices, streaming in blocks, compilation and the clock."""
