"""The command line."""

import gc
import os

# The arrays are small. More threads would only spin, and take cores from the switches.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Imports make many objects and little garbage. At Python's usual threshold of 700 new objects,
# searching for garbage would take a quarter of a command's start.
gc.set_threshold(20_000)
