"""``python -m jaxeiv``."""

import sys

from jaxeiv.cli import main

if __name__ == "__main__":
    sys.exit(main())
