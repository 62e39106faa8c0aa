"""The `lp_controller` node: online redispatch by the method of Mazzi, Zhang and Kirschen."""

from dataclasses import fields
from functools import partial

from pydantic import Field

from gridreflex import Controller, Proposal, Situation
from gridreflex.control.online_lp.tuning import Tuning


class LpController(Controller):
    """Moves generators' power and voltage, a step each period, while a violation stands."""

    class Settings(Controller.Settings):
        voltage_ramp_pu_per_s: float = Field(Tuning.voltage_ramp_pu_per_s, ge=0)
        smoothing: float = Field(Tuning.smoothing, gt=0, le=1)
        voltage_weight: float = Field(Tuning.voltage_weight, gt=0)
        power_move_weight: float = Field(Tuning.power_move_weight, ge=0)
        voltage_move_weight: float = Field(Tuning.voltage_move_weight, ge=0)
        min_effect: float = Field(Tuning.min_effect, ge=0, lt=1)
        harm_slope: float = Field(Tuning.harm_slope, ge=1, le=1e4)

    def start(self) -> None:
        self._tuning = Tuning(**{f.name: getattr(self.settings, f.name) for f in fields(Tuning)})

    def open(self) -> None:
        """The import loads every kernel of the method, so that no step waits for numba."""
        from gridreflex.control.online_lp.redispatcher import Redispatcher

        self._redispatcher_for = partial(Redispatcher, tuning=self._tuning)
        self._redispatcher = self._redispatcher_for(self.network)

    def step(self, situation: Situation) -> Proposal:
        if self._redispatcher.network is not situation.network:
            self._redispatcher = self._redispatcher_for(situation.network)
        decision = self._redispatcher.decide(
            situation.recent,
            situation.violations,
            situation.set_points,
            in_control=situation.active,
        )
        return Proposal(decision.actions, decision.reason, decision.stalled)
