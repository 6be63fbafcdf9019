"""`python cli.py ...` is `jaxd2d ...`, straight from the checkout."""

import sys

from jaxd2d.cli.main import launch

if __name__ == "__main__":
    sys.exit(launch())
