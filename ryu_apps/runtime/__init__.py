"""What runs the apps: the controller processes, and the adapter from policies to OpenFlow."""
