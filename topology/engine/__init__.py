"""The shaper: a C program, and the Python side that steers it."""
