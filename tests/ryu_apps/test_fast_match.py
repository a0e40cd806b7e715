"""The fast way to write and read matches, against os-ken's own."""

from hypothesis import given
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_v1_3_parser as parser

from miniorbit.ground.addresses import mac
from miniorbit.ryu_apps.runtime.fast_match import FIELDS, PackedMatch, read_match


def values(name, size):
    number = st.integers(0, 256**size - 1)
    return number | st.tuples(number, number) if name in ("eth_dst", "vlan_vid") else number


def for_ryu(name, value):
    if isinstance(value, tuple):
        return tuple(for_ryu(name, part) for part in value)
    return mac(value) if name in ("eth_src", "eth_dst") else value


@given(st.fixed_dictionaries({}, optional={n: values(n, size) for n, (_, size) in FIELDS.items()}))
def test_a_packed_match_has_ryus_bytes_and_reads_back(fields):
    theirs = parser.OFPMatch(**{name: for_ryu(name, value) for name, value in fields.items()})
    expected, packed = bytearray(b"before"), bytearray(b"before")
    assert PackedMatch(fields).serialize(packed, 6) == theirs.serialize(expected, 6)
    assert packed == expected
    unpadded = bytes(packed[6 : 6 + int.from_bytes(packed[8:10])])
    assert read_match(unpadded) == {
        name: value[0] if isinstance(value, tuple) else value for name, value in theirs.items()
    }
