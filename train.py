"""The same as `cosda train`."""

import sys

from cosda_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
