"""`python -m fl_helpers` is the `fl-helpers` command."""

import sys

from fl_helpers.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
