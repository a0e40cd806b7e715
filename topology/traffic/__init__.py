"""The programs that hosts run for a scenario: iperf3 flows and pings."""

from miniorbit import moves

moves.keep_former_names(__name__)
