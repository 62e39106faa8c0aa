"""Small nodes that need no grid, and controllers that misbehave."""

import gc
import os
import threading
from dataclasses import dataclass

from gridreflex import Controller, Node, NodeSettings, Proposal
from gridreflex_msgs import Action, Delivery, Message, Topic


@dataclass(frozen=True, kw_only=True)
class Count(Message):
    value: int
    padding: bytes = b""


COUNTS = Topic("toy/counts", Count, Delivery.RELIABLE)
STREAM = Topic("toy/stream", Count, Delivery.LATEST)


class Counter(Node):
    class Settings(NodeSettings):
        period_s: float = 0.05
        padding: int = 0
        garbage: bool = False

    def start(self):
        self.value = 0
        self.counts, self.stream = self.publisher(COUNTS), self.publisher(STREAM)
        self.timer(self.settings.period_s, self.tick)

    def tick(self):
        self.value += 1
        value = "many" if self.settings.garbage and self.value % 2 else self.value
        self.counts.publish(Count(time_s=self.now_s, value=self.value))
        padding = bytes(self.settings.padding)
        self.stream.publish(Count(time_s=self.now_s, value=value, padding=padding))


class LastWords(Node):
    def start(self):
        self.counts = self.publisher(COUNTS)
        self.call_later(0.2, self.burst)

    def burst(self):
        for value in range(2000):
            self.counts.publish(Count(time_s=self.now_s, value=value, padding=bytes(2000)))
        self.finish("all is said")


class Listener(Node):
    def start(self):
        self.values = []
        self.subscribe(COUNTS, lambda count: self.values.append(count.value))
        self.stream = self.subscribe(STREAM)

    def status(self):
        return {"values": self.values, "by_number": {5: 1.01}, "frozen": gc.get_freeze_count()}


class Doomed(Counter):
    def tick(self):
        raise RuntimeError("out of luck")


class Chatty(Node):
    def start(self):
        print("hello")


class Stillborn(Node):
    def open(self):
        raise RuntimeError("no such device")


class CrashesAtStart(Controller):
    def open(self):
        os._exit(3)


class CrashesInStep(Controller):
    def step(self, situation):
        raise ZeroDivisionError("a singular matrix")


class NeverFinishes(Controller):
    def step(self, situation):
        threading.Event().wait()


class Idle(Controller):
    def step(self, situation):
        return None


class MarksTime(Controller):
    """Commands at every step of an emergency and relieves nothing, so that it lasts."""

    def step(self, situation):
        p_mw = float(self.network.generators.p_mw[self.network.find("gen:10").row])
        return Proposal([Action("gen:10", "p_mw", p_mw)] if situation.violations else [], "waiting")
