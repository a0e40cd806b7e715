"""Starts the controllers. Arguments: the runtime's name, then a file of orders or `--check`."""

import gc
import sys

from . import aliases

if __name__ == "__main__":
    gc.disable()  # imports make no garbage, and searching for it takes a quarter of their time
    aliases.use(sys.argv[1])
    from .processes import main

    gc.freeze()
    gc.enable()
    main(sys.argv[2])
