"""Real routing daemons on the satellites: `--app ospf` and `--app isis`."""
