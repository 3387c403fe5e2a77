"""`python -m gpx` is the `gpx` command."""

import sys

from gpx.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
