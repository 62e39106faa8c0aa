"""The `lp_controller` node: online redispatch by the method of Mazzi, Zhang and Kirschen."""

from dataclasses import fields

from pydantic import Field

from gridreflex import Controller, Proposal, Situation
from gridreflex.control.online_lp.algorithm import Tuning
from gridreflex.control.online_lp.redispatcher import Redispatcher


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
        self._redispatcher: Redispatcher | None = None

    def step(self, situation: Situation) -> Proposal:
        if self._redispatcher is None or self._redispatcher.network is not situation.network:
            self._redispatcher = Redispatcher(situation.network, self._tuning)
        decision = self._redispatcher.decide(
            situation.recent,
            situation.violations,
            situation.set_points,
            in_control=situation.active,
        )
        return Proposal(decision.actions, decision.reason, decision.stalled)
