"""`python -m pacm`."""

import sys

from pacm.cli import main

if __name__ == "__main__":
    sys.exit(main())
