"""What `idlb` adds to the paper's protocol. Each addition has a key in `[routing]`, and a file.

    connection_counters.py   A flow is one connection, not all traffic between two terminals.
    announce_moves.py        The next cluster is told when a flow will enter it at a new place.
    sideways_exits.py        A flow may leave its first cluster outside its direction.

`policy.py` joins them to the plain protocol.
"""
