"""What a policy is written against: its base class, its events and actions, and what it knows.

Start reading at `policy.py`. A policy imports these names from `miniorbit.routing`.
"""
