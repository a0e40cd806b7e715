"""The controller that surrounds a policy in either engine, and the messages that reach it."""
