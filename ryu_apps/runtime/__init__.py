"""What runs the apps: the controller processes, and the adapter from policies to OpenFlow."""

from miniorbit import moves

moves.keep_former_names(__name__)
