import gzip
import io
import random

import dpkt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118_kit import (
    ip_packet,
    numbers,
    simple,
    simple_data,
    stated,
    tcp,
    tcp_packets,
    udp,
    write_capture,
)
from gridreflex.errors import InputError
from gridreflex.formats import capture
from gridreflex.formats.c37118 import read_samples

HEAD, DATA = stated(simple()), [simple_data(number) for number in range(20)]
RAW, ALL = HEAD + b"".join(DATA), list(range(20))


def read(path):
    return numbers(read_samples(path))


@pytest.mark.parametrize("module", [dpkt.pcap, dpkt.pcapng])
@pytest.mark.parametrize(
    ("link_type", "prefix"),
    [
        (1, None),
        (1, bytes(12) + b"\x81\x00\x00\x05\x08\x00"),
        (0, b"\2\0\0\0"),
        (101, b""),
        (113, bytes(14) + b"\x08\x00"),
        (276, b"\x08\x00" + bytes(18)),
    ],
)
def test_file_and_link_types(tmp_path, module, link_type, prefix):
    path = write_capture(tmp_path / "c", tcp_packets(RAW, 100), module, link_type, prefix)
    assert read(path) == ALL


def test_ipv6_and_gzip(tmp_path):
    segment, loopback = bytes(tcp(1, RAW).data), bytes(15) + b"\1"
    packet = dpkt.ip6.IP6(src=loopback, dst=loopback, nxt=6, plen=len(segment), data=segment)
    path = write_capture(tmp_path / "c", [packet], link_type=101, prefix=b"")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert {sample.layout.source for sample in read_samples(path)} == {"[::1]:4712#7"}


@given(st.integers(0, 1000), st.sampled_from([5, 2**32 - 300]))
def test_segments_that_repeat_overlap_and_come_out_of_order(tmp_path_factory, seed, first):
    rng = random.Random(seed)
    packets = tcp_packets(RAW, 70, first) + rng.sample(tcp_packets(RAW, 110, first), 4)
    rng.shuffle(packets)
    opening = tcp(first - 1, flags=dpkt.tcp.TH_SYN)
    assert read(write_capture(tmp_path_factory.getbasetemp() / "c", [opening, *packets])) == ALL


def test_a_packet_that_the_capture_missed_costs_only_its_frames(tmp_path):
    packets = [tcp(0, HEAD), *tcp_packets(b"".join(DATA), 63, len(HEAD))]
    del packets[3]
    assert read(write_capture(tmp_path / "c", packets)) == [0, 1, 2, *range(5, 20)]


def test_a_hole_is_given_up_once_acknowledged_or_crowded(tmp_path):
    def read_when_hole_is_passed(packets):
        file = io.BytesIO(write_capture(tmp_path / "c", packets + [udp(b"x")] * 9).read_bytes())
        piece = next(p for p in capture.read_capture(file, "c") if p.data.startswith(b"b"))
        return piece.after_hole and bool(file.read())

    assert read_when_hole_is_passed([tcp(0, b"a"), tcp(5, b"b"), tcp(0, ack=6, reverse=True)])
    assert read_when_hole_is_passed([tcp(0, b"a"), *tcp_packets(b"b" * 1100, 1, 5)])


def test_a_second_connection_from_the_same_port(tmp_path):
    first, second = tcp(9000, HEAD + DATA[0] + DATA[1][:9]), tcp(51, HEAD + DATA[2])
    packets = [first, tcp(50, flags=dpkt.tcp.TH_SYN), second]
    assert read(write_capture(tmp_path / "c", packets)) == [0, 2]


def test_a_datagram_in_ip_fragments(tmp_path):
    whole = bytes(udp(HEAD).data)
    parts = [
        ip_packet(whole[at : at + 40], id=3, offset=at // 8, mf=at + 40 < len(whole))
        for at in range(0, len(whole), 40)
    ]
    assert read(write_capture(tmp_path / "c", [*parts[::-1], *map(udp, DATA)])) == ALL


def test_configuration_over_tcp_and_data_over_udp(tmp_path):
    assert read(write_capture(tmp_path / "c", [tcp(0, HEAD), *map(udp, DATA)])) == ALL


@pytest.mark.parametrize("module", [dpkt.pcap, dpkt.pcapng])
def test_a_capture_cut_short_is_read_as_far_as_it_goes(tmp_path, module, caplog):
    path = write_capture(tmp_path / "c", map(udp, [HEAD, *DATA]), module)
    path.write_bytes(path.read_bytes()[:-10])
    assert read(path) == ALL[:-1]
    assert "after packet 20" in caplog.text


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match="link type 105"):
        read(write_capture(tmp_path / "c", [udp(HEAD)], link_type=105))
    with pytest.raises(InputError, match=r"20 data frames .* no configuration"):
        read(write_capture(tmp_path / "c", map(udp, DATA)))
    with pytest.raises(InputError, match="holds no C37"):
        read(write_capture(tmp_path / "c", [udp(b"\xaa something else")]))
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "absent")
