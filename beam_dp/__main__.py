"""`python -m beam_dp` is the `beam-dp` command."""

import sys

from beam_dp.cli import main

if __name__ == "__main__":
    sys.exit(main())
