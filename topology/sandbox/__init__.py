"""The private namespaces of a run, the checks of the machine, and `miniorbit exec`."""

from miniorbit import moves

moves.keep_former_names(__name__)
