"""Parameter sweeps: runs for every combination of apps, scenario values and seeds."""
