"""Searches in graphs: shortest paths, the minimum cut, and distances on the grid of clusters."""
