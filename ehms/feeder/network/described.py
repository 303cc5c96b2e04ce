"""A network described in the site file, as a pandapower net."""

import math
from copy import deepcopy
from functools import cache
from typing import Any

import pandapower as pp

from ehms.errors import InputError, suggest
from ehms.feeder.network.network import find
from ehms.feeder.network.spec import LineSpec, NetworkSpec, TransformerSpec
from ehms.spec.base import SpecError, at

_STIFF_SOURCE_MVA = 1e9
# In per cent of the short-circuit impedance. Star and delta windings pass the zero sequence on, as a bank of
# single-phase units does; pandapower's zigzag model carries it through this branch instead.
_ZERO_SEQUENCE_MAGNETISING = {"YNyn": 1e9, "Dyn": 1e9, "Yzn": 100.0}


@cache
def _empty_net() -> Any:
    """Cached, because pandapower copies an empty net much faster than it creates one."""
    return pp.create_empty_network()


def described_net(spec: NetworkSpec, per_phase: bool) -> Any:
    assert spec.source is not None
    net = deepcopy(_empty_net())
    net.f_hz = spec.frequency
    pp.create_buses(net, len(spec.buses), list(spec.buses.values()), name=list(spec.buses))
    with at("source", "bus"):
        bus = find(spec.source.bus, "bus", list(spec.buses), [])
    power = spec.source.short_circuit_power or _STIFF_SOURCE_MVA
    pp.create_ext_grid(
        net, bus, spec.source.voltage, s_sc_max_mva=power, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1
    )
    for name, line in spec.lines.items():
        with at("lines", name):
            _add_line(net, name, line, _level_ends(spec, line.between), per_phase)
    for name, transformer in spec.transformers.items():
        with at("transformers", name):
            _add_transformer(net, name, transformer, spec)
    for name, switch in spec.switches.items():
        with at("switches", name):
            one, other = _level_ends(spec, switch.between)
            pp.create_switch(net, one, other, "b", closed=switch.closed, name=name)
    return net


def _ends(spec: NetworkSpec, between: tuple[str, str]) -> tuple[int, int]:
    with at("between"):
        one, other = (find(name, "bus", list(spec.buses), []) for name in between)
    return one, other


def _level_ends(spec: NetworkSpec, between: tuple[str, str]) -> tuple[int, int]:
    ends = _ends(spec, between)
    one, other = (spec.buses[name] for name in between)
    if not math.isclose(one, other):
        raise SpecError(f"only a transformer can join {one:g} kV to {other:g} kV", "between")
    return ends


def _add_line(net: Any, name: str, line: LineSpec, ends: tuple[int, int], per_phase: bool) -> None:
    types = net.std_types["line"]
    if line.type is not None and line.type not in types:
        raise SpecError(f"there is no line type '{line.type}'{suggest(line.type, types)}", "type")
    if per_phase and line.r0 is None:
        raise InputError("loads are given per phase, so the line needs 'r0' and 'x0'")
    standard = types.get(line.type, {})
    capacitance = standard.get("c_nf_per_km", line.capacitance or 0.0)
    zero: dict[str, Any] = {"r0_ohm_per_km": line.r0, "x0_ohm_per_km": line.x0, "c0_nf_per_km": capacitance}
    pp.create_line_from_parameters(
        net,
        *ends,
        length_km=line.length,
        r_ohm_per_km=standard.get("r_ohm_per_km", line.r),
        x_ohm_per_km=standard.get("x_ohm_per_km", line.x),
        c_nf_per_km=capacitance,
        max_i_ka=line.rating or standard.get("max_i_ka", math.inf),
        name=name,
        **(zero if per_phase else {}),
    )


def _add_transformer(net: Any, name: str, transformer: TransformerSpec, spec: NetworkSpec) -> None:
    ends = _ends(spec, transformer.between)
    nominal = [spec.buses[bus] for bus in transformer.between]
    if nominal[0] < nominal[1]:
        raise SpecError(f"name the high side first, which is '{transformer.between[1]}'", "between")
    rated = transformer.voltages or nominal
    for bus, winding, level in zip(transformer.between, rated, nominal, strict=True):
        if not 0.8 <= winding / level <= 1.25:
            raise SpecError(f"a {winding:g} kV winding does not fit bus '{bus}' at {level:g} kV", "voltages")
    resistance, impedance = 100 * transformer.r, 100 * math.hypot(transformer.r, transformer.x)
    pp.create_transformer_from_parameters(
        net,
        *ends,
        sn_mva=transformer.rating,
        vn_hv_kv=rated[0],
        vn_lv_kv=rated[1],
        vkr_percent=resistance,
        vk_percent=impedance,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=0.0 if transformer.connection == "YNyn" else 30.0,
        vector_group=transformer.connection,
        vkr0_percent=resistance,
        vk0_percent=impedance,
        mag0_percent=_ZERO_SEQUENCE_MAGNETISING[transformer.connection],
        mag0_rx=0.0,
        si0_hv_partial=0.9,
        name=name,
    )
