// The yardstick for simulator_speed.py: one stream over a chain of 17 links in ns-3. The argument is
// "udp" or "tcp". It runs until it gets SIGTERM. Then it prints the packet-hops delivered,
// acknowledgements included, and the processor seconds that Simulator::Run took.
#include <csignal>
#include <ctime>
#include <iostream>

#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"
#include "ns3/point-to-point-module.h"

using namespace ns3;

static const unsigned hops = 17;
static unsigned long delivered;
static volatile std::sig_atomic_t must_stop;

static void count(Ptr<const Packet>)
{
    delivered++;
    if (must_stop)
        Simulator::Stop();
}

static void send_udp(NodeContainer nodes, Ipv4Address last)
{
    UdpServerHelper server(9);
    server.Install(nodes.Get(hops));
    UdpClientHelper client(last, 9);
    client.SetAttribute("MaxPackets", UintegerValue(UINT32_MAX));
    client.SetAttribute("Interval", TimeValue(MilliSeconds(1)));
    client.SetAttribute("PacketSize", UintegerValue(1472));
    client.Install(nodes.Get(0));
}

// As many segments a second as a session of p1440 has. ns-3 would be slower with a larger window.
static void send_tcp(NodeContainer nodes, Ipv4Address last)
{
    PacketSinkHelper server("ns3::TcpSocketFactory", InetSocketAddress(Ipv4Address::GetAny(), 9));
    server.Install(nodes.Get(hops));
    OnOffHelper client("ns3::TcpSocketFactory", InetSocketAddress(last, 9));
    client.SetConstantRate(DataRate("965kbps"), 1448);
    client.Install(nodes.Get(0));
}

int main(int argc, char **argv)
{
    std::signal(SIGTERM, [](int) { must_stop = 1; });
    Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue("ns3::TcpCubic"));
    Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
    NodeContainer nodes(hops + 1);
    InternetStackHelper internet;
    internet.SetIpv6StackInstall(false);
    internet.Install(nodes);
    PointToPointHelper link;
    link.SetDeviceAttribute("DataRate", StringValue("1Gbps"));
    link.SetChannelAttribute("Delay", StringValue("3ms"));
    Ipv4AddressHelper addresses("10.0.0.0", "255.255.255.0");
    Ipv4Address last;
    for (unsigned hop = 0; hop < hops; hop++) {
        last = addresses.Assign(link.Install(nodes.Get(hop), nodes.Get(hop + 1))).GetAddress(1);
        addresses.NewNetwork();
    }
    Ipv4GlobalRoutingHelper::PopulateRoutingTables();

    for (unsigned end : {0u, hops}) // device 0 is the loopback
        nodes.Get(end)->GetDevice(1)->TraceConnectWithoutContext("MacRx", MakeCallback(count));
    (argc > 1 && std::string(argv[1]) == "tcp" ? send_tcp : send_udp)(nodes, last);

    std::clock_t began = std::clock();
    Simulator::Run();
    std::cout << delivered * hops << ' ' << double(std::clock() - began) / CLOCKS_PER_SEC << '\n';
}
