"""A node that may command the sink: it bids for its group's lease and stamps its commands."""

from collections.abc import Iterable
from typing import Any, ClassVar

from gridreflex.runtime.node import NodeSettings
from gridreflex.system.node import Node
from gridreflex_msgs import Ack, Action, Authority, Bid, Command, Group, Lease, topics

_HEARTBEAT_S = 0.1


class Commander(Node):
    """For control that acts on events or on every frame. For periodic steps, see `Controller`."""

    group: ClassVar[Group] = "redispatch"

    class Settings(NodeSettings):
        shadow: bool = False  # computes and is recorded, but never takes the lease
        escalation: bool = False  # takes the lease only while its holder is stalled

    #: It cannot clear the violations, so that the sink may escalate.
    stalled = False
    #: It is working on an emergency, so that the sink leaves an escalated lease with it.
    busy = False

    def _wire(self) -> None:
        super()._wire()
        self._lease: Lease | None = None
        self._command_id = 0
        self._bids = self.publisher(topics.BIDS)
        self._commands = self.publisher(topics.COMMANDS)
        self.subscribe(topics.AUTHORITY, self._on_authority)
        self.subscribe(topics.ACKS, self._on_ack)
        self.timer(self.real_s(_HEARTBEAT_S), self._bid)

    def ready(self) -> bool:
        """Whether it could take control now: its inputs are usable and it has warmed up."""
        raise NotImplementedError(f"{type(self).__name__} must define `ready`")

    def on_lease(self, lease: Lease) -> None:
        """Called when this node is granted the lease."""

    @property
    def active(self) -> bool:
        """It holds the lease, as far as it knows. The sink has the last word."""
        return self._lease is not None

    def command(
        self,
        actions: Iterable[Action],
        reason: str,
        *,
        time_s: float,
        valid_s: float,
        ramp_s: float = 0.0,
    ) -> None:
        """Send actions that follow from measurements of `time_s`. A shadow's are only recorded."""
        self._command_id += 1
        self._commands.publish(
            Command(
                time_s=time_s,
                group=self.group,
                epoch=self._lease.epoch if self._lease else 0,
                id=self._command_id,
                expires_at_s=time_s + valid_s,
                actions=tuple(actions),
                reason=reason,
                ramp_s=ramp_s,
            )
        )

    def _bid(self) -> None:
        self._bids.publish(
            Bid(
                time_s=self._time_s,
                group=self.group,
                ready=self.ready() and not (self.settings.shadow or self._executor.on_probation),
                rank=self._executor.spec.rank,
                standby=self._executor.spec.standby,
                escalation=self.settings.escalation,
                stalled=self.stalled,
                busy=self.busy,
                replaces=self._executor.replaces,
            )
        )

    def _on_authority(self, authority: Authority) -> None:
        mine = (self.group, self._executor.instance)
        lease = next((item for item in authority.leases if (item.group, item.holder) == mine), None)
        if lease is None:
            self._lease = None
        elif self._lease is None or lease.epoch != self._lease.epoch:
            self._lease = lease
            self.on_lease(lease)

    def _on_ack(self, ack: Ack) -> None:
        if ack.sender != self._executor.instance:
            return
        if ack.status != "refused":
            self.clear_alarm("command_refused")
        elif self._lease and ack.epoch == self._lease.epoch:  # else a handover crossed it
            self.alarm("command_refused", f"the sink refused a command: {ack.reason}")

    def _standard_status(self) -> dict[str, Any]:
        role = "active" if self.active else "shadow"
        return super()._standard_status() | {
            "role": role,
            "group": self.group,
            "ready": self.ready(),
        }
