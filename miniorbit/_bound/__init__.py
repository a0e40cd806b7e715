"""The least drop rate that any routing could reach. docs/bound.md explains the method."""
