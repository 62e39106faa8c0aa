"""The one way to the equipment."""

from typing import Any, Literal

from pydantic import Field

from gridreflex import Node, NodeSettings
from gridreflex.control.authority.equipment import RefusalError
from gridreflex.control.authority.gate import Gate, MeasurementClock, Rules
from gridreflex.control.authority.leases import LeaseTable
from gridreflex.system.journal import CommandEntry, Entry, GrantEntry, Journal
from gridreflex_msgs import Ack, Action, Actuation, Authority, Bid, Command, Handover, Lease, topics

_REVIEW_S = 0.05
_STANDBY_WAIT_S = 3.0  # for the first choice to turn up, at the start

Status = Literal["applied", "dry_run", "refused", "duplicate"]


class ActuatorSink(Node):
    """Grants leases, checks and journals each command, and publishes what is in force."""

    class Settings(NodeSettings):
        dry_run: bool = False
        journal: str | None = None  # default: NAME.journal.jsonl in the run's folder
        lease_timeout_s: float = Field(0.35, ge=0.25, le=60)
        max_shed_pct: float = Field(25.0, ge=0, le=100)
        max_ramp_s: float = Field(300.0, gt=0)
        max_voltage_step_pu: float = Field(0.1, gt=0)
        tolerance_pct: float = Field(2.0, ge=0)
        pre_empt_s: float = Field(1.0, ge=0)

    settings: Settings

    def start(self) -> None:
        settings = self.settings
        rules = Rules(**settings.model_dump(include=set(Rules.__dataclass_fields__)))
        # A sink that starts with no journal must still not reuse a serial that the plant has seen.
        self.gate = Gate(self.network, rules, first_serial=1 + ((self.generation - 1) << 24))
        self.leases = LeaseTable(
            self.real_s(settings.lease_timeout_s), self.real_s(_STANDBY_WAIT_S)
        )
        self.clock = MeasurementClock()
        self.journal: Journal | None = None
        self.acks = self.publisher(topics.ACKS)
        self.authority = self.publisher(topics.AUTHORITY)
        self.handovers = self.publisher(topics.HANDOVERS)
        self.actuation = self.publisher(topics.ACTUATION)
        self.state = self.subscribe(
            topics.STATE, lambda s: self.clock.observe(s.time_s, self.now_s)
        )
        self.subscribe(topics.BIDS, self.on_bid, optional=True)
        self.subscribe(topics.COMMANDS, self.on_command, optional=True)
        self.guard(self.state)
        self.call_later(0, self.publish_authority)
        self.call_later(0, self.publish_actuation)
        self.timer(self.real_s(_REVIEW_S), self.review)

    def open(self) -> None:
        default = self.out_dir and self.out_dir / f"{self.name}.journal.jsonl"
        if path := self.path(self.settings.journal) if self.settings.journal else default:
            self.journal = Journal(path, self.network.name)
            for entry in self.journal.recover():
                if isinstance(entry, GrantEntry):
                    self.leases.recover(Lease(entry.group, entry.holder, entry.epoch))
                elif entry.status == "applied":
                    self.gate.put_in_force(entry.group, entry.actions, entry.time_s, entry.serial)
                    self.leases.note_command(entry.group, entry.measured_s)

    def stop(self) -> None:
        if self.journal:
            self.journal.close()

    @property
    def time_s(self) -> float:
        return self.clock.time_s(self.now_s)

    def publish_authority(self) -> None:
        self.authority.publish(Authority(time_s=self.time_s, leases=self.leases.leases))

    def publish_actuation(self) -> None:
        self.actuation.publish(Actuation(time_s=self.time_s, set_points=self.gate.set_points))

    def on_bid(self, bid: Bid) -> None:
        self.leases.hear(self.header.instance, bid, self.now_s)

    def on_source_lost(self, instance: str) -> None:
        self.leases.lose(instance)
        self.review()

    def review(self) -> None:
        for grant in self.leases.review(self.now_s):
            group, new, epoch = grant.lease.group, grant.lease.holder, grant.lease.epoch
            common: dict[str, Any] = {"time_s": self.time_s, "group": group, "epoch": epoch}
            if not self.record(GrantEntry(holder=new, cause=grant.cause, **common)):
                continue
            self.leases.commit(grant)
            self.publish_authority()
            if grant.old not in ("", new):
                gap_ms = 1e3 * grant.gap_s / self.real_s(1)
                self.handovers.publish(
                    Handover(old=grant.old, new=new, cause=grant.cause, gap_ms=gap_ms, **common)
                )
        unattended = self.leases.unattended(self.now_s)
        for lease in self.leases.leases:
            if lease.group in unattended:
                self.alarm("no_controller", "no controller answers; set-points hold", lease.group)
            else:
                self.clear_alarm("no_controller", lease.group)

    def on_command(self, command: Command) -> None:
        if command.epoch == 0:
            return  # a shadow's proposal
        sender, time_s = self.header.instance, self.time_s
        status, actions, reason = self.judge(command, sender, time_s)
        verdict: dict[str, Any] = {
            **{"time_s": time_s, "group": command.group, "epoch": command.epoch, "id": command.id},
            **{"sender": sender, "status": status, "actions": actions, "reason": reason},
        }
        entry = CommandEntry(
            measured_s=command.time_s,
            expires_at_s=command.expires_at_s,
            serial=self.gate.next_serial,
            **verdict,
        )
        if not self.record(entry):
            verdict |= {"status": "refused", "actions": (), "reason": "it cannot be journalled"}
        elif status in ("applied", "dry_run"):
            self.gate.note(command.group, command.epoch, command.id)
            self.leases.note_command(command.group, command.time_s)
            if status == "applied":
                self.gate.put_in_force(command.group, actions, time_s, entry.serial)
                self.publish_actuation()
        self.acks.publish(Ack(**verdict))

    def judge(
        self, command: Command, sender: str, time_s: float
    ) -> tuple[Status, tuple[Action, ...], str]:
        if self.gate.is_repeat(command):
            return "duplicate", (), "it has been taken already"
        state = self.state.latest if self.state.alive else None
        lease = self.leases.lease(command.group)
        try:
            actions = self.gate.check(command, sender, lease, state, time_s)
        except RefusalError as refusal:
            return "refused", (), str(refusal)
        return "dry_run" if self.settings.dry_run else "applied", actions, command.reason

    def record(self, entry: Entry) -> bool:
        """What cannot be journalled is not done. The disk is waited for on the second thread."""
        if self.journal:
            try:
                self.journal.append(entry)
            except OSError as error:
                self.alarm("journal", f"the journal cannot be written ({error.strerror}); holding")
                return False
            self.clear_alarm("journal")
            self.background(self.journal.sync, lambda _: None)
        return True

    def status(self) -> dict[str, Any]:
        leases = {x.group: {"holder": x.holder, "epoch": x.epoch} for x in self.leases.leases}
        return super().status() | {"leases": leases, "dry_run": self.settings.dry_run}
