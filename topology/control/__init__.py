"""The control proxy, which delays OpenFlow, and the thread that moves the orbits."""
