"""The payloads of a packet capture, pcap or pcapng: TCP put back in order, and UDP."""

import heapq
import ipaddress
import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import dpkt

from gridreflex.errors import InputError

log = logging.getLogger(__name__)

MAX_FLOWS = 4096  # followed at once; the one that has been quiet for longest makes room
MAX_RECORD_BYTES = 16 << 20
_MAX_WAITING_BYTES = 32 << 20  # behind holes, in all flows together
_MAX_WAITING_SEGMENTS = 1024  # behind one hole
_MAX_DATAGRAMS = 256  # that await further IP fragments
_SEQUENCES = 1 << 32

_PCAPNG = b"\n\r\r\n"
_PCAP_ORDERS = {
    magic[::step]: order
    for magic in (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d")
    for step, order in ((1, ">"), (-1, "<"))
}
_ETHERNET = 1
# For the other link types, the bytes that come before the IP header: BSD loopback, raw IP, and the
# two forms of Linux's "any" interface.
_BEFORE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}


class Flow(NamedTuple):
    """One direction of a conversation."""

    transport: str
    sender: str
    receiver: str


@dataclass(frozen=True, slots=True)
class Piece:
    flow: Flow
    data: bytes
    after_hole: bool = False  # it does not continue the flow's last piece


def is_capture(start: bytes) -> bool:
    """Whether a file that starts with these bytes is a pcap or pcapng."""
    return start[:4] == _PCAPNG or start[:4] in _PCAP_ORDERS


def read_capture(file: IO[bytes], name: str) -> Iterator[Piece]:
    """Each flow's payload once and in order, in bounded memory, with the flows interleaved."""
    connections, fragments = _Connections(), _Fragments()
    for link_type, raw in _packets(file, name):
        if link_type != _ETHERNET and link_type not in _BEFORE_IP:
            _refuse_link(name, link_type)
        packet = _ip_packet(link_type, raw)
        segment = None if packet is None else fragments.segment_of(packet)
        if isinstance(segment, dpkt.tcp.TCP):
            yield from connections.add(_flow("tcp", packet, segment), segment)
        elif isinstance(segment, dpkt.udp.UDP) and segment.data:
            yield Piece(_flow("udp", packet, segment), bytes(segment.data))
    yield from connections.finish()


def _refuse_link(name: str, link_type: int) -> None:
    raise InputError(
        f"{name}: its packets have link type {link_type}, which is not read; capture on an "
        "Ethernet, loopback or `any` interface"
    )


class _Damaged(Exception):
    pass


def _take(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise _Damaged
    return data


def _packets(file: IO[bytes], name: str) -> Iterator[tuple[int, bytes]]:
    """Link type and bytes. dpkt's own readers trust any length, and know but one interface."""
    magic, count = file.read(4), 0
    try:
        for packet in _pcapng(file) if magic == _PCAPNG else _pcap(file, _PCAP_ORDERS[magic]):
            count += 1
            yield packet
    except (_Damaged, struct.error, IndexError):
        if not count:
            raise InputError(
                f"{name}: the capture is cut short or damaged before its first packet; "
                "copy or record it again"
            ) from None
        log.warning("%s is cut short or damaged after packet %d; the rest is not read", name, count)


def _pcap(file: IO[bytes], order: str) -> Iterator[tuple[int, bytes]]:
    (link_type,) = struct.unpack(order + "16xI", file.read(20))
    while head := file.read(16):
        yield link_type & 0xFFFF, _take(file, struct.unpack(order + "8xI4x", head)[0])


def _pcapng(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    head, order = _PCAPNG + file.read(8), "<"
    link_types: list[int] = []
    while head:
        if head[:4] == _PCAPNG:
            order, link_types = "<" if head[8:] == b"\x4d\x3c\x2b\x1a" else ">", []
        kind, size = struct.unpack(order + "II4x", head)
        body = head[8:] + _take(file, size - 12)
        if kind == dpkt.pcapng.PCAPNG_BT_IDB and len(link_types) < 0xFFFF:
            link_types += struct.unpack_from(order + "H", body)
        elif kind in (dpkt.pcapng.PCAPNG_BT_EPB, dpkt.pcapng.PCAPNG_BT_PB):
            layout = "I8xI" if kind == dpkt.pcapng.PCAPNG_BT_EPB else "H10xI"
            interface, length = struct.unpack_from(order + layout, body)
            yield link_types[interface], body[20 : 20 + length]
        elif kind == dpkt.pcapng.PCAPNG_BT_SPB:
            yield link_types[0], body[4:-4][: struct.unpack_from(order + "I", body)[0]]
        head = file.read(12)


def _ip_packet(link_type: int, raw: bytes) -> Any:
    try:
        if link_type == _ETHERNET:
            packet = dpkt.ethernet.Ethernet(raw).data
            return packet if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) else None
        raw = raw[_BEFORE_IP[link_type] :]
        return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[raw[0] >> 4](raw)
    except Exception:  # on a malformed packet dpkt raises errors of many kinds
        return None


def _flow(transport: str, packet: Any, segment: Any) -> Flow:
    return Flow(transport, _place(packet.src, segment.sport), _place(packet.dst, segment.dport))


def _place(address: bytes, port: int) -> str:
    if len(address) == 4:
        return "{}.{}.{}.{}:{}".format(*address, port)
    return f"[{ipaddress.IPv6Address(address)}]:{port}"


class _Fragments:
    """Joins UDP datagrams that IPv4 split, as it does any configuration frame over 1,472 bytes."""

    def __init__(self) -> None:
        self._parts: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def segment_of(self, packet: Any) -> Any:
        if not (isinstance(packet, dpkt.ip.IP) and (packet.mf or packet.offset)):
            return packet.data
        if packet.p != dpkt.ip.IP_PROTO_UDP:
            return None
        key = packet.src, packet.dst, packet.id
        parts = self._parts.setdefault(key, {})
        parts[8 * packet.offset] = bytes(packet.data), bool(packet.mf)
        whole, more = b"", True
        while more and len(whole) in parts and parts[len(whole)][0]:
            data, more = parts[len(whole)]
            whole += data
        if not more or len(parts) > 128 or sum(len(data) for data, _ in parts.values()) > 1 << 17:
            del self._parts[key]
        elif len(self._parts) > _MAX_DATAGRAMS:
            del self._parts[next(iter(self._parts))]
        return None if more or len(whole) < 8 else dpkt.udp.UDP(whole)


class _Direction:
    """One direction of a TCP connection. Positions count on past 32 bits."""

    def __init__(self, flow: Flow, sequence: int) -> None:
        self.flow, self.first, self.position = flow, sequence, sequence
        self.waiting: list[tuple[int, bytes]] = []
        self.waiting_bytes = 0
        self._after_hole = True

    def position_of(self, sequence: int) -> int:
        half = _SEQUENCES // 2
        return self.position + (sequence - self.position + half) % _SEQUENCES - half

    def add(self, sequence: int, data: bytes) -> None:
        heapq.heappush(self.waiting, (self.position_of(sequence), data))
        self.waiting_bytes += len(data)

    def release(self, lost_before: float = 0) -> Iterator[Piece]:
        """Yield what is in order, giving up on holes that end by `lost_before`."""
        while self.waiting and self.waiting[0][0] <= max(self.position, lost_before):
            start, data = heapq.heappop(self.waiting)
            self.waiting_bytes -= len(data)
            if fresh := data[max(0, self.position - start) :]:
                yield Piece(self.flow, fresh, self._after_hole or start > self.position)
                self.position, self._after_hole = start + len(data), False


class _Connections:
    def __init__(self) -> None:
        self._directions: dict[Flow, _Direction] = {}  # the latest to be heard comes last
        self._waiting_bytes = 0

    def add(self, flow: Flow, segment: Any) -> Iterator[Piece]:
        opens = bool(segment.flags & dpkt.tcp.TH_SYN)
        sequence = (segment.seq + opens) % _SEQUENCES
        direction = self._directions.pop(flow, None)
        if direction and opens and sequence != direction.first:  # the ports are used again
            yield from self._release(direction, float("inf"))
            direction = None
        direction = self._directions[flow] = direction or _Direction(flow, sequence)
        if len(self._directions) > MAX_FLOWS:
            oldest = self._directions.pop(next(iter(self._directions)))
            yield from self._release(oldest, float("inf"))
        if segment.data and not segment.flags & dpkt.tcp.TH_RST:
            direction.add(sequence, bytes(segment.data))
            self._waiting_bytes += len(segment.data)
            full = self._waiting_bytes > _MAX_WAITING_BYTES
            crowded = full or len(direction.waiting) > _MAX_WAITING_SEGMENTS
            yield from self._release(direction, direction.waiting[0][0] if crowded else 0)
        # What the receiver acknowledges but the capture missed will never be sent again.
        other = self._directions.get(Flow(flow.transport, flow.receiver, flow.sender))
        if other and other.waiting and segment.flags & dpkt.tcp.TH_ACK:
            yield from self._release(other, other.position_of(segment.ack))

    def finish(self) -> Iterator[Piece]:
        for direction in self._directions.values():
            yield from direction.release(float("inf"))

    def _release(self, direction: _Direction, lost_before: float) -> Iterator[Piece]:
        self._waiting_bytes -= direction.waiting_bytes
        yield from direction.release(lost_before)
        self._waiting_bytes += direction.waiting_bytes
