"""`python run.py ARGS` is `qnet ARGS`. With no arguments it runs the demo."""

import sys

from qnet.cli import main

if __name__ == "__main__":
    main(sys.argv[1:] or ["run"])
