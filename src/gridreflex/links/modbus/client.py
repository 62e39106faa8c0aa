"""A blocking connection that reads and writes points."""

import contextlib
import logging
import socket
import struct
from collections.abc import Callable

from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gridreflex.formats.point_map import Point
from gridreflex.links.modbus.settings import OutputSettings

_CAUSES = {code.value: code.name.lower().replace("_", " ") for code in ExcCodes}
_NO_SUCH_UNIT = ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE


class OutageError(Exception):
    """The device cannot be reached. The text says why."""


class RejectionError(Exception):
    """The device answered, but not as it should."""


class Connection:
    """Raises OutageError or RejectionError. Nothing is ever sent a second time."""

    def __init__(self, settings: OutputSettings) -> None:
        self._settings = settings
        self._client = ModbusTcpClient(
            settings.address, port=settings.port, timeout=settings.timeout_s, retries=0
        )
        # Every fault becomes one alarm, where the library would log each attempt.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

    def read(self, point: Point) -> tuple[int, ...]:
        read = self._client.read_coils if point.is_coil else self._client.read_holding_registers
        reply = self._ask(lambda unit: read(point.address, count=point.width, device_id=unit))
        words = tuple(map(int, reply.bits[:1] if point.is_coil else reply.registers))
        if len(words) != point.width:
            raise RejectionError(f"the device sent {len(words)} words, not {point.width}")
        return words

    def write(self, point: Point, words: tuple[int, ...]) -> None:
        client, address = self._client, point.address
        if point.is_coil:
            self._ask(lambda unit: client.write_coil(address, bool(words[0]), device_id=unit))
        else:
            self._ask(lambda unit: client.write_registers(address, list(words), device_id=unit))

    def close(self) -> None:
        if self._client.socket:
            self._client.socket.close()
        self._client.socket = None

    def _connect(self) -> None:
        settings = self._settings
        try:
            link = socket.create_connection((settings.address, settings.port), settings.timeout_s)
        except (OSError, UnicodeError) as error:
            raise OutageError(str(getattr(error, "strerror", None) or error).lower()) from None
        with contextlib.suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Closing then discards unsent bytes, which would otherwise arrive after an outage.
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._client.socket = link

    def _ask(self, request: Callable[[int], ModbusPDU]) -> ModbusPDU:
        if not self._client.connected:
            self._connect()
        try:
            reply = request(self._settings.unit)
        except (ModbusException, OSError, ValueError, IndexError, struct.error):
            self.close()
            raise OutageError(f"no valid answer within {self._settings.timeout_s:g} s") from None
        if not reply.isError():
            return reply
        if reply.exception_code in _NO_SUCH_UNIT:
            raise OutageError(f"unit {self._settings.unit} does not answer there")
        cause = _CAUSES.get(reply.exception_code, "unknown")
        raise RejectionError(f"the device answered with exception {reply.exception_code}, {cause}")
