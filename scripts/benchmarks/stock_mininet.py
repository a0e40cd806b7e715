"""Prints how long stock Mininet takes to build a preset's bare graph: no shaping, no controller.

emulator_sizes.py runs it in private namespaces, which also clean up after it.
"""

import os
import sys
import time
from functools import partial

from mininet.net import Mininet
from mininet.node import OVSSwitch

from miniorbit.topology.topo import ConstellationTopo

if os.getppid() > 1:
    sys.exit("run emulator_sizes.py instead")
topo = ConstellationTopo(sys.argv[1], hosts=[])
Mininet.inited = True  # or it would change the machine's sysctls
began = time.monotonic()
switch = partial(OVSSwitch, datapath="user", batch=True)
Mininet(topo, switch=switch, controller=None).start()
print(time.monotonic() - began, flush=True)
os._exit(0)
