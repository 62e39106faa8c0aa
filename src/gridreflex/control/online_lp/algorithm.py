"""Algorithm 1 of Mazzi et al.: the best moves that can be made before the next measurement."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridreflex.control.online_lp.measurement import Measurement
from gridreflex.control.online_lp.penalty import SoftLimits
from gridreflex.control.online_lp.program import Moves, StepProgram
from gridreflex.control.online_lp.regulation import Regulation, VoltageControls
from gridreflex.grid import Network, islands
from gridreflex.grid.sensitivities import ActiveSensitivities
from gridreflex.grid.tables import Complexes, Floats

# A step aims at least this far inside each limit, so that noise leaves the true value inside too.
_FLOW_MARGIN = 0.002  # of the rating
_VOLTAGE_MARGIN_PU = 2e-4
_MIN_SHARE = 0.1  # of a rating, for its active or its reactive part
_MAX_HALF_BAND_PU = 0.5
# A step helps if it removes this share of the whole violation, or this share of one of its terms.
_LEAST_RELIEF, _LEAST_OWN_RELIEF = 1e-3, 5e-3
# The second attempt, made when the first removes less than this share of the violation.
_BRISK = 0.2
_SHARPER, _CHEAPER = 1 / 8, 1 / 10


@dataclass(frozen=True)
class Tuning:
    """The first six are Table I's. With `min_effect` 0 and `harm_slope` 1, so is the objective."""

    period_s: float = 4.0  # t^m
    voltage_ramp_pu_per_s: float = 0.0003  # T
    smoothing: float = 0.1  # xi
    voltage_weight: float = 5.0  # mu
    power_move_weight: float = 0.001  # nu^p_%
    voltage_move_weight: float = 4.0  # nu^v_%
    #: The least cost of a move: the penalty that it must remove, in per unit for each per unit.
    min_effect: float = 0.005
    #: The penalty's slope for making an active flow or a voltage worse beyond its limit.
    harm_slope: float = 20.0


@dataclass(frozen=True, eq=False)
class Step:
    delta_p_mw: Floats  # by generator
    delta_v_pu: Floats  # by bus; zero where no set-point moves
    #: The share of the violation, taken against the limits less their margins, that it removes.
    relief: float
    #: It is worth taking.
    helps: bool


def _within(room: Floats, reach: Floats | float) -> Floats:
    """As `np.clip(room, 0, reach)`, which takes several times as long on a small grid."""
    return np.asarray(np.minimum(np.maximum(room, 0.0), reach))


class OnlineLp:
    """Steps on one network. A new topology or new ratings need a new instance."""

    def __init__(self, network: Network, tuning: Tuning | None = None) -> None:
        self.network, self.tuning = network, tuning or Tuning()
        found = islands(network)
        self.regulation = Regulation(network, found)
        self._island = found.of_bus[network.generators.bus]
        self._power = StepProgram(
            ActiveSensitivities(network, found), len(network.generators), self._island
        )
        rating_mva = network.branches.rating_mva
        self._rated = network.active_branches & np.isfinite(rating_mva) & (rating_mva > 0)
        self._rating_mva = np.where(self._rated, rating_mva, 1.0)
        self._running = network.active_generators
        band_pu = network.buses.vmax_pu - network.buses.vmin_pu
        self._half_band_pu = np.clip(band_pu / 2, 1e-6, _MAX_HALF_BAND_PU)

    def violation(self, measured: Measurement) -> float:
        """Eq. 1, over all buses."""
        return float(self._excesses(measured.flow_mva, measured.vm_pu, margins=0.0).sum())

    def step(self, measured: Measurement, confirmed_buses: Sequence[int] = ()) -> Step:
        """Solve problems 23 and 26. `confirmed_buses` are the rows of known voltage violations.

        The smooth penalty can come to rest with one limit broken, because others are near theirs.
        So a slow step is tried again with a sharper penalty and cheaper moves.
        """
        controls = self.regulation.controls(measured, confirmed_buses)
        watched_pu = np.where(controls.watched, measured.vm_pu, np.nan)
        before = self._excesses(measured.flow_mva, watched_pu, margins=1.0)
        if not before.any():
            still = np.zeros(len(self._island)), np.zeros(len(watched_pu))
            return Step(*still, relief=1.0, helps=True)
        first = self._attempt(measured, controls, watched_pu, before, sharp=False)
        if first.relief >= _BRISK:
            return first
        second = self._attempt(measured, controls, watched_pu, before, sharp=True)
        return second if second.relief > first.relief + abs(first.relief) else first

    def _attempt(
        self,
        measured: Measurement,
        controls: VoltageControls,
        watched_pu: Floats,
        before: Floats,
        *,
        sharp: bool,
    ) -> Step:
        delta_v_pu = np.zeros(len(measured.vm_pu))
        delta_p_mw, flow_mw = self._power.solve(*self.power_problem(measured, sharp=sharp))
        delta_v_pu[controls.buses], change = controls.program.solve(
            *self.voltage_problem(measured, controls, sharp=sharp)
        )
        vm_pu, flow_pu = change[: len(delta_v_pu)], change[len(delta_v_pu) :]
        flow_mva = measured.flow_mva + flow_mw + 1j * flow_pu * self.network.base_mva
        removed = before - self._excesses(flow_mva, watched_pu + vm_pu, margins=1.0)
        relief = float(removed.sum() / before.sum())
        if not 0 < relief < _LEAST_RELIEF:
            return Step(delta_p_mw, delta_v_pu, relief, helps=relief > 0)
        # A large violation that cannot be cleared must not hide a small one that can.
        broken = self._excesses(measured.flow_mva, watched_pu, margins=0.0) > 0
        clears_one = (removed > _LEAST_OWN_RELIEF * before)[broken].any()
        return Step(delta_p_mw, delta_v_pu, relief, bool(clears_one))

    def _excesses(self, flow_mva: Complexes, vm_pu: Floats, *, margins: float) -> Floats:
        """The terms of eq. 1, with each limit drawn in by this many margins."""
        buses = self.network.buses
        flow = (np.abs(flow_mva) - self._rating_mva * (1 - margins * _FLOW_MARGIN))[self._rated]
        voltage = np.maximum(vm_pu - buses.vmax_pu, buses.vmin_pu - vm_pu)
        voltage += margins * _VOLTAGE_MARGIN_PU
        terms = np.concatenate([self.tuning.voltage_weight * voltage, flow / self.network.base_mva])
        return np.asarray(np.fmax(terms, 0))

    def power_problem(
        self, measured: Measurement, *, sharp: bool = False
    ) -> tuple[SoftLimits, Moves]:
        """Problem 23, in MW."""
        tuning, units, p_mw = self.tuning, self.network.generators, measured.gen_p_mw
        limits = self._flow_limits(measured.flow_mva.real, measured.flow_mva, 1.0, sharp)
        free = self._running & np.isfinite(p_mw)
        reach_mw = units.ramp_mw_per_s * tuning.period_s
        return limits, Moves(
            up=np.where(free, _within(units.pmax_mw - p_mw, reach_mw), 0.0),
            down=np.where(free, _within(p_mw - units.pmin_mw, reach_mw), 0.0),
            cost=self._move_cost(
                tuning.power_move_weight * limits.penalty() / self.network.base_mva, sharp
            ),
        )

    def voltage_problem(
        self, measured: Measurement, controls: VoltageControls, *, sharp: bool = False
    ) -> tuple[SoftLimits, Moves]:
        """Problem 26, in per unit."""
        tuning, buses, vm_pu = self.tuning, self.network.buses, measured.vm_pu
        flow_mva, ones = measured.flow_mva, np.ones(len(buses))
        voltages = SoftLimits(
            value=np.where(controls.watched, vm_pu, np.nan),
            low=buses.vmin_pu,
            high=buses.vmax_pu,
            width=self._smoothing(sharp) * self._half_band_pu,
            weight=tuning.voltage_weight * ones,
            margin=np.minimum(_VOLTAGE_MARGIN_PU, self._half_band_pu / 2),
            harm_slope=tuning.harm_slope * ones,
        )
        flows = self._flow_limits(flow_mva.imag, flow_mva, self.network.base_mva, sharp)
        flow_columns = vars(flows) | {"harm_slope": flows.weight}  # all ones
        if sharp:  # a reactive flow then counts only for what it adds to the apparent one
            flow_columns["weight"] = flows.high * self.network.base_mva / self._rating_mva
        pairs = zip(vars(voltages).values(), flow_columns.values(), strict=True)
        limits = SoftLimits(*map(np.concatenate, pairs))
        reach_pu = tuning.voltage_ramp_pu_per_s * tuning.period_s
        up = _within(buses.vmax_pu - _VOLTAGE_MARGIN_PU - vm_pu, reach_pu)
        down = _within(vm_pu - buses.vmin_pu - _VOLTAGE_MARGIN_PU, reach_pu)
        return limits, Moves(
            up=np.where(controls.may_rise, up, 0.0)[controls.buses],
            down=np.where(controls.may_fall, down, 0.0)[controls.buses],
            cost=self._move_cost(tuning.voltage_move_weight * limits.penalty(), sharp),
        )

    def _flow_limits(
        self, part: Floats, flow_mva: Complexes, unit_mva: float, sharp: bool
    ) -> SoftLimits:
        """Eqs. 19 and 20: the active or the reactive part's share of each rating."""
        share = np.fmax(np.abs(part) / np.maximum(np.abs(flow_mva), 1e-9), _MIN_SHARE)
        limit = self._rating_mva * share / unit_mva
        return SoftLimits(
            value=np.where(self._rated, part / unit_mva, np.nan),
            low=-limit,
            high=limit,
            width=self._smoothing(sharp) * limit,
            weight=np.ones(len(limit)),
            margin=_FLOW_MARGIN * limit,
            harm_slope=np.full(len(limit), self.tuning.harm_slope),
        )

    def _smoothing(self, sharp: bool) -> float:
        return self.tuning.smoothing * (_SHARPER if sharp else 1.0)

    def _move_cost(self, weight: float, sharp: bool) -> float:
        floor = self.tuning.min_effect
        return (floor or weight) * _CHEAPER if sharp else max(weight, floor)
