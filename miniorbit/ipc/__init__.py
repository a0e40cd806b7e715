"""What the processes of one emulation share: a clock, and the messages that they exchange."""
