"""Turns each frame of phasors into an estimate of the grid's state."""

from gridreflex.estimation.estimator import StateEstimator
from gridreflex.system.node import Node
from gridreflex_msgs import topics


class Estimator(Node):
    def start(self) -> None:
        estimator, states = StateEstimator(self.network), self.publisher(topics.STATE)
        self.guard(self.subscribe(topics.FRAMES, lambda f: states.publish(estimator.update(f))))
