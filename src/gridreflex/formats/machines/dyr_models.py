"""PSS/E's models, each with its parameters in file order and its form in a machine table."""

import math
from collections.abc import Callable
from dataclasses import dataclass

Values = dict[str, float]

_INFINITE_INERTIA_S = 1e6
_USUAL_TRANSIENT_X_PU = 0.3


class UnsupportedError(Exception):
    """This use of a model has no counterpart. The text says why."""


@dataclass(frozen=True)
class Model:
    part: str  # "machine", or the key of a control
    parameters: str
    convert: Callable[[Values], Values]
    simplification: str = ""


def _pair(lead_s: float, lag_s: float, key: str = "{}_s") -> Values:
    """PSS/E bypasses a lead-lag block whose lag is zero."""
    return {key.format("lead"): lead_s, key.format("lag"): lag_s} if lag_s else {}


def _machine(p: Values) -> Values:
    keys = {
        "inertia_s": p["h"],
        "damping_pu": p["d"],
        "xd_pu": p["xd"],
        "xq_pu": p["xq"],
        "xd_transient_pu": p["xd1"],
        "td0_transient_s": p["td1"],
    }
    if 0 < p["s10"] < p["s12"]:
        exponent = math.log(p["s12"] / p["s10"]) / math.log(1.2)
        keys |= {"saturation": p["s10"], "saturation_exponent": min(exponent, 30.0)}
    return keys


def _classical(p: Values) -> Values:
    x_pu = p["source_x"] if p["source_x"] > 0 else _USUAL_TRANSIENT_X_PU
    constant_flux = {"xd": x_pu, "xq": x_pu, "xd1": x_pu, "td1": 10.0, "s10": 0.0}
    return _machine(p | constant_flux | {"h": p["h"] or _INFINITE_INERTIA_S})


def _simple_exciter(p: Values) -> Values:
    keys = {"gain": p["k"], "time_s": p["te"], "min_pu": p["low"], "max_pu": p["high"]}
    return keys | _pair(p["ratio"] * p["tb"], p["tb"])


def _exciter(p: Values) -> Values:
    """Rate feedback s Kf / (1 + s Tf) around a gain K is a lead of Tf over a lag of Tf + K Kf."""
    own = p["ke"] if p.get("ke", 0) > 0 else 1.0
    gain, time_s = p["ka"] / own, p["tr"] + p["ta"] + p.get("te", 0.0) / own
    shaping = _pair(p.get("tc", 0.0), p.get("tb", 0.0))
    if p.get("kf", 0) > 0 and p["tf"] > 0:
        # The two poles keep the sum and the product of their time constants.
        lag_s = p["tf"] + time_s + gain * p["kf"]
        shaping, time_s = _pair(p["tf"], lag_s), time_s * p["tf"] / lag_s
    limits = {"min_pu": p["low"] / own, "max_pu": p["high"] / own} if p["high"] else {}
    return {"gain": gain, "time_s": time_s} | limits | shaping


def _leads(p: Values) -> Values:
    return _pair(p["t1"], p["t2"], "{}1_s") | _pair(p["t3"], p["t4"], "{}2_s")


def _ieee_stabiliser(p: Values) -> Values:
    if p["input"] != 1 or p["remote"]:
        raise UnsupportedError("its input is not its own rotor's speed")
    limit = {"limit_pu": max(p["high"], -p["low"])} if p["high"] else {"limit_pu": 1.0}
    return {"gain": p["ks"] * p["t5"] / p["t6"], "washout_s": p["t6"]} | limit | _leads(p)


def _speed_stabiliser(p: Values) -> Values:
    leads = {"t1": p["ratio1"] * p["t2"], "t3": p["ratio2"] * p["t4"]}
    return {"gain": p["gain"], "washout_s": p["t"], "limit_pu": p["limit"]} | _leads(p | leads)


def _steam(p: Values) -> Values:
    keys = {"droop_pu": p["r"], "valve_s": p["t1"], "min_pu": p["low"], "max_pu": p["high"]}
    return keys | _pair(p["t2"], p["t3"], "turbine_{}_s")


def _gas(p: Values) -> Values:
    return _steam(p | {"t2": 0.0, "t3": p["t2"], "high": min(p["high"], p["load_limit"])})


def _reheat_steam(p: Values) -> Values:
    shares = [p[f"k{number}"] for number in range(1, 9)]
    prompt = (shares[0] + shares[1]) / sum(shares)
    turbine = {"r": 1 / p["k"], "t1": p["t3"] + p["t4"], "t2": prompt * p["t5"], "t3": p["t5"]}
    return _steam(p | turbine) | _pair(p["t2"], p["t1"])


def _hydro(p: Values) -> Values:
    droop = p["r"] / p["at"]
    low, high = (p["at"] * (p[end] - p["qnl"]) for end in ("low", "high"))
    turbine = {"r": droop, "t1": p["tg"] + p["tf"], "t2": -p["tw"], "t3": p["tw"] / 2}
    transient = _pair(p["tr"], p["tr"] * (1 + p["temporary"] / p["r"]))
    return _steam(p | turbine | {"low": low, "high": high}) | transient


_ROUND = "td1 _ _ _ h d xd xq xd1 _ _ _ s10 s12"
_SALIENT = "td1 _ _ h d xd xq xd1 _ _ s10 s12"
_DC = "tr ka ta tb tc high low ke te kf tf _ _ _ _ _"
_NO_DAMPERS = "flux-decay, with no damper windings or stator resistance, and saturation on E'q"
_ONE_LAG = "a gain, a lead-lag and one limited lag, with no exciter saturation or rectifier drop"


def _avr(parameters: str) -> Model:
    return Model("avr", parameters, _exciter, _ONE_LAG)


MODELS = {
    "GENROU": Model("machine", _ROUND, _machine, _NO_DAMPERS),
    "GENROE": Model("machine", _ROUND, _machine, _NO_DAMPERS),
    "GENSAL": Model("machine", _SALIENT, _machine, _NO_DAMPERS),
    "GENSAE": Model("machine", _SALIENT, _machine, _NO_DAMPERS),
    "GENCLS": Model(
        "machine", "h d", _classical, "behind the case's source reactance, or else 0.3 pu"
    ),
    "SEXS": Model("avr", "ratio tb k te low high", _simple_exciter),
    "SCRX": Model(
        "avr", "ratio tb k te low high _ _", _simple_exciter, "not fed from the bus, no crowbar"
    ),
    "IEEET1": _avr("tr ka ta high low ke te kf tf _ _ _ _ _"),
    "IEEEX1": _avr(_DC),
    "EXDC2": _avr(_DC),
    "ESDC1A": _avr(_DC),
    "ESDC2A": _avr(_DC),
    "EXST1": _avr("tr _ _ tc tb ka ta high low _ kf tf"),
    "ESST1A": _avr("_ _ tr _ _ tc tb _ _ ka ta _ _ high low _ kf tf _ _"),
    "EXAC1": _avr("tr tb tc ka ta high low te kf tf _ _ ke _ _ _ _"),
    "ESAC1A": _avr("tr tb tc ka ta _ _ te kf tf _ _ ke _ _ _ _ high low"),
    "EXAC4": _avr("tr _ _ tc tb ka ta high low _"),
    "IEEEST": Model(
        "stabiliser",
        "input remote _ _ _ _ _ _ t1 t2 t3 t4 t5 t6 ks high low _ _",
        _ieee_stabiliser,
        "no input filter or voltage cut-out, and the wider of its limits on both sides",
    ),
    "STAB1": Model("stabiliser", "gain t ratio1 t2 ratio2 t4 limit", _speed_stabiliser),
    "TGOV1": Model("governor", "r t1 high low t2 t3 _", _steam, "no turbine damping"),
    "GAST": Model(
        "governor", "r t1 t2 _ load_limit _ high low _", _gas, "the load limit is a fixed stop"
    ),
    "IEEEG1": Model(
        "governor",
        "_ _ k t1 t2 t3 _ _ high low t4 k1 k2 t5 k3 k4 _ k5 k6 _ k7 k8",
        _reheat_steam,
        "one shaft and one reheater, with no rate limits",
    ),
    "HYGOV": Model(
        "governor",
        "r temporary tr tf tg _ high low tw at _ qnl",
        _hydro,
        "a linear water column at full load, with no rate limit",
    ),
}
