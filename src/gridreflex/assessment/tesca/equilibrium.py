"""The steady state after each outage of a batch: the fixed point of E.1, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from gridreflex.assessment.tesca.batch import Batch, Blocks, Layout
from gridreflex.assessment.tesca.response import Response
from gridreflex.grid.tables import Bools, Complexes, Floats

_TOLERANCE_PU = 1e-6
_MAX_ITERATIONS = 20
_MAX_ANGLE_STEP_RAD, _MAX_VOLTAGE_STEP_PU = 0.6, 0.1
_MAX_SETBACKS = 5  # iterations that bring no new least mismatch
_COLLAPSED_PU = 0.5
_COMPLEX_STEP = 1e-20
_LEAST_DAMPING_PU = 1e-6  # keeps the Jacobian regular when every governor is at a limit


@dataclass(frozen=True, eq=False)
class Equilibria:
    """A row for each outage. One that is not `found` holds the state before the outage."""

    found: Bools
    voltage_pu: Complexes
    output_pu: Complexes
    load_pu: Complexes
    drop_pu: Floats  # of the frequency


class EquilibriumSolver:
    """Unknowns: each unit's Q, each bus's angle and magnitude, and the frequency's drop.

    The equations, in the same places: each unit's field, each bus's P and Q, and a mean angle.
    """

    def __init__(self, layout: Layout, response: Response) -> None:
        self._layout, self._response = layout, response
        network = layout.network
        self._bus = bus = network.generators.bus
        self._q = q = np.arange(len(bus))
        self._va = va = len(bus) + 2 * layout.place
        self._vm = vm = va + 1
        size = len(bus) + 2 * len(va) + 1
        drop, i, j = np.full(len(bus), size - 1), layout.row, layout.column
        pattern = [
            *((va[i], va[j]), (va[i], vm[j]), (vm[i], va[j]), (vm[i], vm[j])),
            *((va, va), (va, vm), (vm, va), (vm, vm)),
            *((va[bus], drop), (vm[bus], q), (q, q), (q, vm[bus]), (q, drop), (drop, va[bus])),
        ]
        row, column = np.hstack([np.array(pair) for pair in pattern])
        self._blocks = Blocks(row, column, size)
        self._first_vm = np.where(network.buses.vm_pu > 0, network.buses.vm_pu, 1.0)
        self._start = np.zeros(size)
        self._start[q] = network.generators.q_mvar * network.active_generators / network.base_mva
        self._start[va], self._start[vm] = np.radians(network.buses.va_deg), self._first_vm

    def solve(self, batch: Batch, *, impedance_loads: bool = False) -> Equilibria:
        response = self._response
        exponents = np.array([response.p_exponent, response.q_exponent])
        if impedance_loads:
            exponents[:] = 2
        x, found = np.tile(self._start, (len(batch), 1)), np.zeros(len(batch), bool)
        least, setbacks = np.full(len(batch), np.inf), np.zeros(len(batch), int)
        rows = np.flatnonzero(batch.running.any(axis=1))
        for _ in range(_MAX_ITERATIONS):
            mismatch, jacobian = self._linearised(batch[rows], x[rows], exponents)
            worst = np.abs(mismatch).max(axis=1)
            found[rows] = worst < _TOLERANCE_PU
            setbacks[rows] += worst >= least[rows]
            least[rows] = np.minimum(least[rows], worst)
            going = (worst >= _TOLERANCE_PU) & (setbacks[rows] <= _MAX_SETBACKS)
            if not len(rows := rows[going]):
                break
            x[rows] -= self._shortened(self._steps(jacobian[going], mismatch[going]))
            rows = rows[x[rows][:, self._vm].min(axis=1) > _COLLAPSED_PU]
        x[~found] = self._start
        vm, drop = x[:, self._vm], x[:, -1:]
        return Equilibria(
            found=found,
            voltage_pu=vm * np.exp(1j * x[:, self._va]) * batch.live,
            output_pu=np.where(batch.running, self._power(batch, drop)[0] + 1j * x[:, self._q], 0j),
            load_pu=self._loads(batch, vm, exponents),
            drop_pu=drop[:, 0],
        )

    def _power(self, batch: Batch, drop: Floats) -> tuple[Floats, Floats]:
        """Each unit's output, and its slope with the drop."""
        r = self._response
        asked = batch.p_pu + r.governor_pu * drop
        given, damping = asked.clip(r.pmin_pu, r.pmax_pu), r.damping_pu + _LEAST_DAMPING_PU
        slope = r.governor_pu * (asked == given) + damping
        return (given + damping * drop) * batch.running, slope * batch.running

    def _loads(self, batch: Batch, vm: Floats, exponents: Floats) -> Complexes:
        ratio, load = vm / self._first_vm, batch.load_pu
        drawn = load.real * ratio ** exponents[0] + 1j * load.imag * ratio ** exponents[1]
        return np.asarray(drawn, np.complex128)

    def _linearised(self, batch: Batch, x: Floats, exponents: Floats) -> tuple[Floats, Floats]:
        """The mismatches, and the Jacobian's entries in the order of the pattern."""
        layout, on, dead = self._layout, batch.running, ~batch.live
        vm, q = x[:, self._vm], x[:, self._q] * on
        voltage = vm * np.exp(1j * x[:, self._va])
        terms = voltage[:, layout.row] * np.conj(batch.y_pu * voltage[:, layout.column])
        away, load = layout.by_row(terms), self._loads(batch, vm, exponents)
        p, p_slope = self._power(batch, x[:, -1:])
        balance = away + load - layout.by_bus(p + 1j * q)
        field, by_vm, by_p, by_q = self._excitation(vm[:, self._bus], p, q)
        mismatch = np.zeros_like(x)
        mismatch[:, self._va], mismatch[:, self._vm] = balance.real, balance.imag
        mismatch[:, self._q] = field * on
        per_vm = terms / vm[:, layout.column]
        own_p = (away.real + exponents[0] * load.real) / vm
        own_q = (away.imag + exponents[1] * load.imag) / vm
        entries = [
            *(terms.imag, per_vm.real, -terms.real, per_vm.imag),
            *(dead - away.imag, own_p, away.real, own_q + dead),
            *(-p_slope, -1.0 * on, np.where(on, by_q, 1.0), by_vm * on, by_p * p_slope, 1e-4 * on),
        ]
        return mismatch, np.hstack(entries)

    def _excitation(self, vm: Floats, p: Floats, q: Floats) -> tuple[Floats, ...]:
        """The field needed less the field given, and its derivatives by `vm`, `p` and `q`."""
        r, step = self._response, 1j * _COMPLEX_STEP * np.eye(3)[:, :, None, None]
        needed = r.field_needed(vm + step[0], p + step[1], q + step[2])
        by_vm, by_p, by_q = needed.imag / _COMPLEX_STEP
        asked = r.field_pu + r.avr_gain * (r.v_pu - vm)
        given = asked.clip(r.field_min_pu, r.field_max_pu)
        return needed[0].real - given, by_vm + r.avr_gain * (asked == given), by_p, by_q

    def _steps(self, jacobian: Floats, mismatch: Floats) -> Floats:
        """NaN for a singular block."""
        try:
            steps = self._blocks.factorised(jacobian).solve(mismatch.ravel())
        except RuntimeError:
            if len(mismatch) == 1:
                return np.full_like(mismatch, np.nan)
            halves = zip(np.array_split(jacobian, 2), np.array_split(mismatch, 2), strict=True)
            return np.vstack([self._steps(*half) for half in halves])
        return np.asarray(steps.reshape(mismatch.shape))

    def _shortened(self, steps: Floats) -> Floats:
        turn = np.abs(steps[:, self._va]).max(axis=1) / _MAX_ANGLE_STEP_RAD
        rise = np.abs(steps[:, self._vm]).max(axis=1) / _MAX_VOLTAGE_STEP_PU
        return np.asarray(steps / np.maximum(np.maximum(turn, rise), 1)[:, None])
