"""``python -m margins_casadi``: the same as ``margins``."""

import sys

from margins_casadi.cli import main

if __name__ == "__main__":
    sys.exit(main())
