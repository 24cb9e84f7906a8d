"""``python -m jaxeiv``."""

import sys

from jaxeiv.cli.command import main

if __name__ == "__main__":
    sys.exit(main())
