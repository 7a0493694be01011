"""`python -m jaxph`."""

import sys

from jaxph._cli import main

if __name__ == "__main__":
    sys.exit(main())
