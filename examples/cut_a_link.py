"""An experiment in Python: cut a link under a flow, and see where IDLB sends it instead.

sudo python examples/cut_a_link.py
"""

import miniorbit

scenario = miniorbit.load_scenario("demo", {"traffic.flows": [], "traffic.pings": []})
with miniorbit.network(scenario, "idlb") as net:
    net.pause()
    path = net.path("berlin", "tokyo")
    print("before:", path)
    net.cut(path[1], path[2])
    net.sleep(0.5)
    print("after:", net.path("berlin", "tokyo"))
    print(net["berlin"].cmd("ping -c3 -i0.2", net["tokyo"].IP()))
