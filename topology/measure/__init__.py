"""What an emulation measured: its counters, its verdict and its packet captures."""

from miniorbit import moves

moves.keep_former_names(__name__)
