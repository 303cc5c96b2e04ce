"""What a network's description or file is refused for, and how its elements are named."""

import copy
import json
import math

import pandapower as pp
import pytest
from pydantic import ValidationError

from ehms.errors import InputError
from ehms.feeder.network.build import build_network
from ehms.feeder.network.spec import NetworkSpec
from ehms.spec.base import SpecError

TAP = {"transformer": "main", "side": "low", "range": "-1 .. 1", "step": "2 %"}
SITE = {
    "source": {"bus": "grid"},
    "buses": {"grid": "20 kV", "board": "400 V", "hall": "400 V", "spare": "400 V"},
    "lines": {"cable": {"between": ["board", "hall"], "length": "50 m", "r": "1 ohm/km", "x": "0 ohm/km"}},
    "transformers": {"main": {"between": ["grid", "board"], "rating": "1 MVA", "r": "1 %", "x": "6 %"}},
    "switches": {"tie": {"between": ["hall", "spare"], "closed": False}},
    "taps": {"tap": TAP},
    "capacitors": {"bank": {"bus": "hall", "steps": 2, "step": "50 kvar"}},
}
NET = pp.create_empty_network()
pp.create_buses(NET, 3, [20, 0.4, 0.4], name=["grid", "main board", "hall"])
pp.create_ext_grid(NET, 0)
pp.create_transformer(NET, 0, 1, "0.4 MVA 20/0.4 kV")
pp.create_line(NET, 1, 2, 0.05, "NAYY 4x150 SE")


def changed(key, value):
    site = part = copy.deepcopy(SITE)
    *parents, last = key.split(".")
    for parent in parents:
        part = part[parent]
    part[last] = value
    return site


def refusal(site, text=None, per_phase=False):
    with pytest.raises((ValidationError, SpecError)) as caught:
        build_network(NetworkSpec.model_validate(site), text, per_phase)
    error, path = caught.value, ()
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        error, path = first["ctx"]["error"], first["loc"]
    return f"{'.'.join(map(str, path + getattr(error, 'path', ())))}: {error}"


def saved(change):
    net = copy.deepcopy(NET)
    change(net)
    return pp.to_json(net)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("source.bus", "gird", "did you mean 'grid'"),
        ("source.voltage", 20, "far from nominal"),
        ("buses.hall", "0 V", "more than zero"),
        ("lines.cable.between", ["board", "hal"], "did you mean 'hall'"),
        ("lines.cable.between", ["hall", "hall"], "both ends"),
        ("lines.cable.between", ["hall"], "name two buses"),
        ("lines.cable.between", ["grid", "hall"], "only a transformer can join 20 kV to 0.4 kV"),
        ("switches.tie.between", ["grid", "hall"], "only a transformer"),
        ("transformers.main.between", ["board", "grid"], "high side first"),
        ("transformers.main.voltages", ["10 kV", "400 V"], "does not fit bus 'grid'"),
        ("transformers.cable", SITE["transformers"]["main"], "taken by a line"),
        ("taps.tap.transformer", "mian", "did you mean 'main'"),
        ("taps.tap.range", "2 .. -2", "from low to high"),
        ("taps.tap.range", "-2 to 2", "two dots"),
        ("taps.tap.range", "-200 .. 200", "at most 100"),
        ("taps.tap.step", 0.625, "'0.625 %'"),
        ("taps.tap.step", "0 %", "not be zero"),
        ("taps.tap.step", "62.5 %", "by 62.5 %"),
        ("taps.tap.initial", 2, "outside the range -1 .. 1"),
        ("taps.tap.max_moves", "3 per hour", "20 per day"),
        ("capacitors.bank.bus", "spare", "cut off from the source"),
        ("capacitors.bank.initial", 3, "outside the range 0 .. 2"),
        ("capacitors.tap", SITE["capacitors"]["bank"], "taken by a tap"),
    ],
)
def test_a_wrong_key_is_named(key, value, cause):
    message = refusal(changed(key, value))
    assert message.startswith(f"{key}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("file", "net.json", "source: the network comes from 'file'"),
        ("source", None, ": give a pandapower 'file'"),
        ("lines.cable.x", None, "lines.cable: give both 'r' and 'x'"),
        ("lines.cable.r0", "1 ohm/km", "lines.cable: give both 'r0' and 'x0'"),
        ("lines.cable.r", "0 ohm/km", "lines.cable: a line needs an impedance"),
        ("lines.cable.type", "NAYY 4x150 SE", "lines.cable.r: the line's type sets this"),
        (
            "lines.cable",
            {"between": ["board", "hall"], "length": "5 m", "type": "NAYY 4x150"},
            "lines.cable.type: there is no line type 'NAYY 4x150'; did you mean 'NAYY 4x150 SE'?",
        ),
        ("taps.tap.side", None, "taps.tap: give the tap's 'side'"),
        ("taps.tap.range", None, "taps.tap: give the tap's 'range'"),
        ("taps.tap.step", None, "taps.tap: give the tap's 'step'"),
        ("taps.tap.range", "1 .. 17", "taps.tap: give 'neutral'"),
        ("taps.second", TAP, "taps.second.transformer: 'main' already has the tap 'tap'"),
    ],
)
def test_keys_that_do_not_go_together(key, value, expected):
    assert refusal(changed(key, value)).startswith(expected)


def test_loads_per_phase_need_the_zero_sequence():
    assert "lines.cable: loads are given per phase" in refusal(SITE, per_phase=True)


@pytest.mark.parametrize("written", [20, "20 per day", "20/day"])
def test_moves_per_day(written):
    assert NetworkSpec.model_validate(changed("taps.tap.max_moves", written)).taps["tap"].max_moves == 20


def test_looking_up_buses_and_branches():
    network = build_network(NetworkSpec.model_validate(SITE), None, False)
    assert (network.bus("hall"), network.branch("main")) == (2, 1)
    with pytest.raises(InputError, match="'spare' is cut off from the source"):
        network.bus("spare")
    with pytest.raises(InputError, match="did you mean 'cable'"):
        network.branch("cabel")


def wrapped(bus):
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"bus": bus}})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "the content of 'net.json' is not at hand"),
        ("", "this is not JSON"),
        ('{"bus": [', "this is not JSON"),
        ("[1]", "this is not a pandapower network"),
        ('{"bus": []}', "this is not a pandapower network"),
        (wrapped(3), "pandapower cannot use this network"),
        (wrapped({"_module": "pandas", "_class": "DataFrame", "_object": "{"}), "'bus' is damaged"),
        (wrapped({"_module": "decimal", "_class": "Decimal", "_object": "1"}), "'bus' is damaged, or holds"),
    ],
)
def test_a_file_that_is_no_network(text, cause):
    assert refusal({"file": "net.json"}, text).startswith(f"file: {cause}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_gen(net, 2, 0.1, name="diesel"), "gen 0 (diesel) is not supported"),
        (lambda net: pp.create_dcline(net, 1, 2, 0.1, 0, 0, 1, 1), "dcline 0 is not supported"),
        (lambda net: net.bus.drop(2, inplace=True), "line 0 is at a bus that does not exist"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "the network has no source"),
        (lambda net: pp.create_load(net, 2, math.nan), "load 0 has a power or scaling that is not a number"),
        (
            lambda net: pp.create_asymmetric_load(net, 2, 0.1, type="delta"),
            "asymmetric_load 0 is connected in",
        ),
        (lambda net: pp.create_asymmetric_load(net, 2, 0.1), "ext_grid 0 lacks s_sc_max_mva"),
    ],
)
def test_what_the_flow_cannot_honour_is_refused(change, cause):
    assert refusal({"file": "net.json"}, saved(change)).startswith(f"file: {cause}")


def test_a_phase_shifter_is_not_planned():
    def shift(net):
        net.trafo.name, net.trafo.tap_changer_type = "main", "Ideal"

    site = {"file": "net.json", "taps": {"tap": {"transformer": "main"}}}
    assert refusal(site, saved(shift)).startswith("taps.tap.transformer: a tap that shifts the phase")


def test_unnamed_and_ambiguous_elements_go_by_their_index():
    def extend(net):
        for name in ("hall", None, "4"):
            pp.create_line(net, 2, pp.create_bus(net, 0.4, name=name), 0.05, "NAYY 4x150 SE")
        net.line.loc[2, "in_service"] = False
        pp.create_gen(net, 2, 0.1, in_service=False)
        pp.control.DiscreteTapControl(net, 0, 0.98, 1.02)

    network = build_network(NetworkSpec(file="net.json"), saved(extend), False)
    assert (network.buses, network.cut_off_buses) == (["grid", "main board", "2", "3", "4"], ["bus 4"])
    assert (network.branches, network.cut_off_branches) == (["line 0", "1", "3", "trafo 0"], ["2"])
