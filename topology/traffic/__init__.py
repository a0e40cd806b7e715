"""The programs that hosts run for a scenario: iperf3 flows and pings."""
