"""Routing policies: events in, forwarding rules out. No I/O, no clock, no engine."""

from miniorbit.routing.building_blocks._header_routing import HeaderRouting
from miniorbit.routing.building_blocks._heard_loads import Loads
from miniorbit.routing.building_blocks._informed import RoutedFlow
from miniorbit.routing.building_blocks.source_routing import SourceRouting
from miniorbit.routing.interface.actions import Action, Match, Remove, Rule, Send, Wake
from miniorbit.routing.interface.events import (
    Alarm,
    CapacityChange,
    Event,
    Handover,
    LinkChange,
    Message,
    NewFlow,
    Reports,
    RuleExpired,
    ShutdownWarning,
    TableRuleExpired,
    Takeover,
    Tick,
)
from miniorbit.routing.interface.policy import Policy
from miniorbit.routing.interface.table_rules import (
    ANY_LABEL,
    DROP,
    FlowKey,
    Pattern,
    RemoveTableRule,
    TableRule,
    connection_of,
)
from miniorbit.world.gateway_choice import GatewayChoice, PossibleLinks

__all__ = [
    "ANY_LABEL",
    "DROP",
    "Action",
    "Alarm",
    "CapacityChange",
    "Event",
    "FlowKey",
    "GatewayChoice",
    "Handover",
    "HeaderRouting",
    "LinkChange",
    "Loads",
    "Match",
    "Message",
    "NewFlow",
    "Pattern",
    "Policy",
    "PossibleLinks",
    "Remove",
    "RemoveTableRule",
    "Reports",
    "RoutedFlow",
    "Rule",
    "RuleExpired",
    "Send",
    "ShutdownWarning",
    "SourceRouting",
    "TableRule",
    "TableRuleExpired",
    "Takeover",
    "Tick",
    "Wake",
    "connection_of",
]
