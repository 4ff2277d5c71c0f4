"""`python -m semicrf_model`, which is how `torchrun -m` starts the command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
