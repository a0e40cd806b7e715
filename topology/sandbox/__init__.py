"""The private namespaces of a run, the checks of the machine, and `miniorbit exec`."""
