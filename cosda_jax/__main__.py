"""`python -m cosda_jax` is the same as `cosda`."""

import sys

from cosda_jax.cli import main

sys.exit(main())
