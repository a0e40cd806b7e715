"""Open vSwitch, and the two back ends that build links between its bridges."""
