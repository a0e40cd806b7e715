"""The control side: the relay that delays OpenFlow, and the thread that moves the orbits."""
