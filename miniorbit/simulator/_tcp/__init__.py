"""TCP for the simulator, behaving as Linux does. docs/tcp.md says what is modelled.

The protocol is a library without I/O or a clock: it gets a segment or a timer with the time, and
answers with a segment to send and with its next timers. Each file imports only those below it.

    traffic.py      makes connections of a scenario's flows and sessions, and reads their results
    stack.py        the one entry point, and the memory of all connections
    sender.py       the sending end: the handshake, what to send next, and the timers
    receiver.py     the receiving end: acknowledgements
    recovery.py     reactions to loss and to ECN marks, and their undoing
    window.py       the congestion window's growth, and NewReno
    cubic.py        CUBIC and HyStart
    scoreboard.py   which segments have arrived, and which are lost
    round_trip.py   the round trip and the retransmission timeout
    records.py      the records that all of these work on

It is compiled apart from the simulator's loop, and only for a run that has TCP.
"""
