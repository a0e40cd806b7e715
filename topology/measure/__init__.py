"""What an emulation measured: its counters, its verdict and its packet captures."""
