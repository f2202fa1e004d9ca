"""Makes ``python -m pyomo_mesp`` run the ``pyomo-mesp`` command."""

import sys

from pyomo_mesp.cli import main

if __name__ == "__main__":
    sys.exit(main())
