"""Starts the controllers. Arguments: the runtime's name, then a file of orders or `--check`."""

import sys

from . import aliases

if __name__ == "__main__":
    aliases.use(sys.argv[1])
    from .processes import main

    main(sys.argv[2])
