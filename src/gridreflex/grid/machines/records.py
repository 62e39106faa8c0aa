"""The dynamic data of a case. docs/dynamics.md gives the meaning of every column."""

# ruff: noqa: RUF009 (the calls in the defaults return dataclass fields)

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gridreflex.grid.tables import Bools, Floats, Ints, _column, _Table


@dataclass(frozen=True, eq=False, kw_only=True)
class Units(_Table):
    """One row for each generator of the case, in per unit of the machine's own `rating_mva`.

    Field voltage and current are 1 where the unsaturated machine gives 1 pu on open circuit. The
    defaults leave a control out: a gain of zero, or a lead equal to its lag.
    """

    rating_mva: Floats = _column(np.float64)  # also the armature's limit, at 1 pu voltage
    inertia_s: Floats = _column(np.float64)
    damping_pu: Floats = _column(np.float64, 0.0)
    xd_pu: Floats = _column(np.float64)
    xq_pu: Floats = _column(np.float64)
    xd_transient_pu: Floats = _column(np.float64)
    td0_transient_s: Floats = _column(np.float64)
    saturation: Floats = _column(np.float64, 0.0)  # S(E'q) = saturation * E'q ** exponent
    saturation_exponent: Floats = _column(np.float64, 1.0)

    has_avr: Bools = _column(np.bool_, False)  # if not, it is manually excited
    avr_gain: Floats = _column(np.float64, 1.0)
    avr_time_s: Floats = _column(np.float64, 1.0)
    avr_lead_s: Floats = _column(np.float64, 1.0)
    avr_lag_s: Floats = _column(np.float64, 1.0)
    avr_min_pu: Floats = _column(np.float64, -np.inf)
    avr_max_pu: Floats = _column(np.float64, np.inf)

    limiter_field_pu: Floats = _column(np.float64, np.inf)
    limiter_delay_s: Floats = _column(np.float64, 10.0)
    limiter_inverse_time: Bools = _column(np.bool_, False)

    stabiliser_gain: Floats = _column(np.float64, 0.0)
    stabiliser_washout_s: Floats = _column(np.float64, 10.0)
    stabiliser_lead1_s: Floats = _column(np.float64, 1.0)
    stabiliser_lag1_s: Floats = _column(np.float64, 1.0)
    stabiliser_lead2_s: Floats = _column(np.float64, 1.0)
    stabiliser_lag2_s: Floats = _column(np.float64, 1.0)
    stabiliser_limit_pu: Floats = _column(np.float64, 0.1)

    governor_droop_pu: Floats = _column(np.float64, np.inf)
    governor_lead_s: Floats = _column(np.float64, 1.0)
    governor_lag_s: Floats = _column(np.float64, 1.0)
    governor_valve_s: Floats = _column(np.float64, 0.5)
    governor_min_pu: Floats = _column(np.float64, -np.inf)
    governor_max_pu: Floats = _column(np.float64, np.inf)
    governor_turbine_lead_s: Floats = _column(np.float64, 1.0)  # negative for a water column
    governor_turbine_lag_s: Floats = _column(np.float64, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tcscs(_Table):
    """Series capacitors under thyristor control, each with a stabiliser fed by a rotor's speed.

    The case's reactance includes the steady compensation. The device takes a further share of
    that reactance away, from `min_pu` to `max_pu`: x = x_case (1 - compensation).
    """

    branch: Ints = _column(np.int64)
    speed_of: Ints = _column(np.int64)  # a row of the generator table
    time_s: Floats = _column(np.float64, 0.05)
    min_pu: Floats = _column(np.float64, -0.3)
    max_pu: Floats = _column(np.float64, 0.3)
    stabiliser_gain: Floats = _column(np.float64, 0.0)
    stabiliser_washout_s: Floats = _column(np.float64, 10.0)
    stabiliser_lead1_s: Floats = _column(np.float64, 1.0)
    stabiliser_lag1_s: Floats = _column(np.float64, 1.0)
    stabiliser_lead2_s: Floats = _column(np.float64, 1.0)
    stabiliser_lag2_s: Floats = _column(np.float64, 1.0)
    stabiliser_limit_pu: Floats = _column(np.float64, 0.1)


@dataclass(frozen=True, eq=False, kw_only=True)
class TapChangers(_Table):
    """Each moves its branch's `tap` in steps, to hold the voltage at one of the branch's ends."""

    branch: Ints = _column(np.int64)
    bus: Ints = _column(np.int64)
    v_set_pu: Floats = _column(np.float64, np.nan)  # NaN: the voltage at the start
    deadband_pu: Floats = _column(np.float64, 0.01)  # on either side
    step: Floats = _column(np.float64, 0.01)
    min_tap: Floats = _column(np.float64, 0.85)
    max_tap: Floats = _column(np.float64, 1.15)
    first_delay_s: Floats = _column(np.float64, 30.0)
    next_delay_s: Floats = _column(np.float64, 10.0)


@dataclass(frozen=True, eq=False)
class Loads(_Table):
    """One row for each bus: P = P0 (V/V0) ** p_exponent, and the same for Q."""

    p_exponent: Floats = _column(np.float64)
    q_exponent: Floats = _column(np.float64)


@dataclass(frozen=True, eq=False)
class Machines:
    """Everything that moves in one network. `notes` name what was simplified or skipped."""

    units: Units
    loads: Loads
    tap_changers: TapChangers
    tcscs: Tcscs
    notes: tuple[str, ...] = ()

    def with_units(self, **columns: ArrayLike) -> "Machines":
        return replace(self, units=replace(self.units, **columns))  # type: ignore[arg-type]

    def with_tcscs(self, **columns: ArrayLike) -> "Machines":
        return replace(self, tcscs=replace(self.tcscs, **columns))  # type: ignore[arg-type]
