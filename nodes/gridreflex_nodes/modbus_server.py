"""The `modbus_server` node: a stand-in for a real-time simulator's registers."""

from typing import Any

from gridreflex import Node
from gridreflex.links.modbus.server import RegisterBank, Server
from gridreflex.links.modbus.settings import DeviceSettings
from gridreflex_msgs import Action, Actuation, SetPoint, topics


class ModbusServer(Node):
    """Serves a point map over Modbus TCP, and publishes what is written to it."""

    real_time_only = True

    class Settings(DeviceSettings):
        pass

    settings: Settings

    def start(self) -> None:
        self.points = self.settings.points(self)
        self.in_force: dict[tuple[str, str], SetPoint] = {}
        self.writes = 0
        self.server: Server | None = None
        self.actuation = self.publisher(topics.ACTUATION)
        self.call_later(0, lambda: self.on_written([]))

    def open(self) -> None:
        def written(actions: list[Action]) -> None:
            self.post(lambda: self.on_written(actions))

        self.server = Server(self.settings, RegisterBank(self.points, self.settings.unit, written))

    def stop(self) -> None:
        if self.server:
            self.server.close()

    def on_written(self, actions: list[Action]) -> None:
        for action in actions:
            self.writes += 1
            # After a restart, no serial may be one that the plant has seen.
            serial = ((self.generation - 1) << 32) + self.writes
            self.in_force.pop((action.element, action.quantity), None)
            self.in_force[action.element, action.quantity] = SetPoint(action, serial)
        self.actuation.publish(
            Actuation(time_s=self.now_s, set_points=tuple(self.in_force.values()))
        )

    def status(self) -> dict[str, Any]:
        return super().status() | {"points": len(self.points), "writes": self.writes}
