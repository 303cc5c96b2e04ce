"""The power flow against IEEE's published voltages and against pandapower."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from ehms.feeder.network.build import build_network
from ehms.feeder.network.network import Stepped
from ehms.feeder.network.spec import NetworkSpec

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "error:::ehms")

WIRE = {"r": "0.1902 ohm/km", "x": "0.38962 ohm/km", "r0": "0.48063 ohm/km", "x0": "1.20374 ohm/km"}
TRANSFORMER = {"between": [2, 3], "rating": "6 MVA", "r": "1 %", "x": "6 %"}
IEEE = {
    "source": {"bus": 1},
    "buses": {1: "12.47 kV", 2: "12.47 kV", 3: "4.16 kV", 4: "4.16 kV"},
    "lines": {
        "upper": {"between": [1, 2], "length": "2000 ft", **WIRE},
        "lower": {"between": [3, 4], "length": "2500 ft", "rating": "600 A", **WIRE},
    },
    "transformers": {"main": TRANSFORMER},
}
TAP = {"transformer": "main", "side": "low", "range": "-2 .. 2", "step": "2.5 %"}
BANKS = {"bank": {"bus": 4, "steps": 3, "step": "300 kvar"}}
EMPTY = pp.create_empty_network()


def described(per_phase=False, **keys):
    return build_network(NetworkSpec.model_validate({**IEEE, **keys}), None, per_phase)


def from_file(net, **keys):
    return build_network(NetworkSpec.model_validate({"file": "net.json", **keys}), pp.to_json(net), False)


def solve(network, kva=(0,), bus=-1, scale=1.0, source=1.0, **positions):
    other = np.zeros((len(kva), len(network.buses), network.phases), complex)
    other[:, bus] = np.reshape(kva, (len(kva), -1))
    return network.flow(np.zeros_like, other, np.full(len(kva), scale), positions, source)


def reference(**transformer):
    """The IEEE feeder, written for pandapower directly."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 4, [12.47, 12.47, 4.16, 4.16])
    pp.create_ext_grid(net, 0, s_sc_max_mva=200, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.48063, "x0_ohm_per_km": 1.20374, "c0_nf_per_km": 0}
    for start, km, rating in ((0, 0.6096, math.inf), (2, 0.762, 0.6)):
        pp.create_line_from_parameters(net, start, start + 1, km, 0.1902, 0.38962, 0, rating, **zero)
    vk = math.hypot(1, 6)
    zero = {"vk0_percent": vk, "vkr0_percent": 1, "mag0_rx": 0, "si0_hv_partial": 0.9}
    tap = {"tap_changer_type": "Ratio", "tap_neutral": 0, "tap_side": "lv", "tap_step_percent": 2.5}
    keys = {"vector_group": "YNyn", "mag0_percent": 1e9, **zero, **tap, "tap_pos": 0, **transformer}
    pp.create_transformer_from_parameters(net, 1, 2, 6, 12.47, 4.16, 1, vk, 0, 0, **keys)
    return net


def assert_as_runpp(flow, step, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    assert flow.converged[step]
    assert flow.voltage[step, :, 0] == pytest.approx(net.res_bus.vm_pu.dropna().to_numpy(), abs=1e-7)
    columns = ["loading_percent", "pl_mw", "ql_mvar"]
    loading, active, reactive = np.vstack([net.res_line[columns], net.res_trafo[columns]]).T
    assert flow.loading[step] == pytest.approx(loading / 100, abs=1e-6)
    assert flow.losses[step] == pytest.approx(1000 * (active + 1j * reactive), abs=1e-3)


def assert_as_runpp_3ph(flow, net):
    pp.runpp_3ph(net, numba=False)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    assert np.ptp(expected[-1]) > 0.01
    assert flow.voltage[0] == pytest.approx(expected, abs=1e-6)
    tables = net.res_line_3ph, net.res_trafo_3ph
    assert flow.loading[0] == pytest.approx(np.hstack([t.loading_percent for t in tables]) / 100, abs=1e-5)
    losses = np.hstack([t.pl_a_mw + t.pl_b_mw + t.pl_c_mw for t in tables])
    assert flow.losses[0].real == pytest.approx(1000 * losses, abs=1e-2)


@pytest.mark.parametrize("per_phase", [False, True])
def test_ieee_four_node_voltages(per_phase):
    network = described(per_phase)
    load = np.array([[0, 0, 0, 5400 + 5400j * math.tan(math.acos(0.9))]])
    flow = network.flow(lambda v: load, np.zeros((1, 4, network.phases)), np.ones(1), {})
    volts = flow.voltage[0].T * network.base_kv * 1000 / math.sqrt(3)
    assert np.abs(volts[:, 1:] - [7123, 2257, 1987]).max() < 2


@pytest.mark.parametrize(
    ("side", "percent", "raises"), [("low", 2.5, 1), ("high", 2.5, -1), ("low", -2.5, -1), ("high", -2.5, 1)]
)
def test_taps_and_capacitors_agree_with_pandapower(side, percent, raises):
    network = described(taps={"tap": {**TAP, "side": side, "step": f"{percent} %"}}, capacitors=BANKS)
    assert network.stepped == {"tap": Stepped(-2, 2, 0, raises), "bank": Stepped(0, 3, 0, 1)}
    flow = solve(network, [3000 + 1400j] * 2, source=1.02, tap=[-7, 0.6], bank=[1.2, 9])
    net = reference(tap_side=f"{side[0]}v", tap_step_percent=percent)
    net.ext_grid.vm_pu = 1.02
    pp.create_load(net, 3, 3, 1.4)
    pp.create_shunt(net, 3, -0.3, max_step=3)
    for step, (tap, bank) in enumerate([(-2, 1), (1, 3)]):
        net.trafo.tap_pos, net.shunt.step = tap, bank
        assert_as_runpp(flow, step, net)
        assert flow.bank_kvar["bank"][step] == pytest.approx(-1000 * net.res_shunt.q_mvar[0])


def test_the_load_side_of_a_step_up_transformer_is_its_high_side():
    network = described(source={"bus": 4}, taps={"tap": {**TAP, "range": "1 .. 5", "neutral": 3}})
    assert network.stepped["tap"] == Stepped(1, 5, 3, -1)
    assert solve(network, [0, 0], tap=[3, 5]).voltage[:, 0, 0] == pytest.approx([1, 1 / 1.05])


def test_switches_line_types_and_rated_voltages():
    network = described(
        buses={**IEEE["buses"], "spare": "4.16 kV", "hall": "4.16 kV"},
        switches={"in": {"between": [4, "hall"]}, "out": {"between": [4, "spare"], "closed": False}},
        lines={**IEEE["lines"], "upper": {"between": [1, 2], "length": "3 km", "type": "NAYY 4x150 SE"}},
        transformers={"main": {**TRANSFORMER, "voltages": ["12 kV", "4.2 kV"]}},
    )
    assert network.buses == ["1", "2", "3", "4", "hall"]
    net = reference()
    pp.change_std_type(net, 0, "NAYY 4x150 SE")
    net.line.loc[0, "length_km"], net.trafo.vn_hv_kv, net.trafo.vn_lv_kv = 3, 12, 4.2
    pp.create_switch(net, 3, pp.create_bus(net, 4.16), "b")
    pp.create_load(net, 4, 2, 1)
    assert_as_runpp(solve(network, [2000 + 1000j]), 0, net)


def test_loads_that_depend_on_voltage():
    net = reference()
    pp.create_load(net, 3, 3, 1, const_z_p_percent=100, const_i_q_percent=100)
    at_four = np.array([0, 0, 0, 1])
    flow = described().flow(lambda v: at_four * (3000 * v**2 + 1000j * v), np.zeros((1, 4, 1)), [1], {})
    assert_as_runpp(flow, 0, net)
    assert_as_runpp(solve(from_file(net)), 0, net)


def test_cigre_scales_loads_but_not_generation():
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    network = from_file(net, taps={"tap": {**TAP, "transformer": "Trafo 0-12", "side": "high"}})
    flow = solve(network, [200 + 50j], network.bus("Bus 5"), scale=0.6, tap=[-1])
    net.load.scaling *= 0.6
    pp.create_load(net, 5, 0.2, 0.05)
    keys = ["tap_side", "tap_neutral", "tap_step_percent", "tap_pos", "tap_changer_type"]
    net.trafo.loc[1, keys] = "hv", 0, 2.5, -1, "Ratio"
    assert_as_runpp(flow, 0, net)


def test_oberrhein_with_its_own_two_taps():
    net = pandapower.networks.mv_oberrhein()
    network = from_file(net, taps={n: {"transformer": t} for n, t in zip("ab", net.trafo.name, strict=True)})
    assert network.stepped == {"a": Stepped(-9, 9, -2, -1), "b": Stepped(-9, 9, -3, -1)}
    flow = solve(pickle.loads(pickle.dumps(network)), [0, 1e7, 0], a=[-2, -2, 4], b=[-3, -3, -9])
    assert not flow.converged[1]
    assert_as_runpp(flow, 0, net)
    net.trafo.tap_pos = [4, -9]
    assert_as_runpp(flow, 2, net)


@pytest.mark.parametrize(
    ("connection", "shift", "magnetising"), [("YNyn", 0, 1e9), ("Dyn", 30, 1e9), ("Yzn", 30, 100)]
)
def test_unbalanced_loads_agree_with_pandapower(connection, shift, magnetising):
    network = described(
        True,
        source={"bus": 1, "short_circuit_power": "200 MVA"},
        transformers={"main": {**TRANSFORMER, "connection": connection}},
        taps={"tap": TAP},
        capacitors=BANKS,
    )
    net = reference(vector_group=connection, shift_degree=shift, mag0_percent=magnetising, tap_pos=2)
    pp.create_asymmetric_load(net, 3, 0.6, 0.9, 1.1, 0.3, 0.4, 0.2)
    pp.create_shunt(net, 3, -0.6)
    assert_as_runpp_3ph(solve(network, [[600 + 300j, 900 + 400j, 1100 + 200j]], tap=[2], bank=[2]), net)


def test_a_file_with_asymmetric_loads_is_solved_per_phase():
    net = reference(vector_group="Dyn", shift_degree=150)
    net.sn_mva = 10
    pp.create_asymmetric_load(net, 3, 0.6, 0.9, 1.1, 0.3, 0.4, 0.2, scaling=0.8)
    pp.create_asymmetric_sgen(net, 2, 0.2)
    pp.create_load(net, 1, 0.9, 0.3)
    assert_as_runpp_3ph(solve(from_file(net)), net)


@pytest.mark.parametrize("per_phase", [False, True])
def test_a_step_that_does_not_converge_leaves_the_others_alone(per_phase):
    network = described(per_phase, taps={"tap": TAP}, capacitors=BANKS)
    kva = [900, 1e5, math.nan, math.inf, 900, 900]
    source = [1, 1, 1, 1, 1, 0]
    flow = solve(network, kva, source=source, tap=[1, 1, 1, 1, math.nan, 1], bank=[2] * 6)
    alone = solve(network, kva[:1], tap=[1], bank=[2])
    assert flow.converged.tolist() == [True] + [False] * 5
    assert flow.voltage[0] == pytest.approx(alone.voltage[0], abs=1e-9)
    assert (flow.voltage[1:] == 1).all()
    assert not any(part[1:].any() for part in (flow.loading, flow.losses, flow.bank_kvar["bank"]))


def test_a_single_bus_is_at_the_source_voltage():
    network = described(source={"bus": 1, "voltage": "103 %"}, buses={1: "400 V"}, lines={}, transformers={})
    assert solve(network, [500]).voltage.ravel() == pytest.approx([1.03])


def test_a_pickled_network_flows_without_pandapower():
    script = (
        "import pickle, sys, numpy as np, ehms.feeder.network.build;"
        "network = pickle.load(sys.stdin.buffer);"
        "assert network.flow(np.zeros_like, np.ones((2, 4, 1)), 1, {'tap': 1}).converged.all();"
        "assert not {'pandapower', 'pandas'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(described(taps={"tap": TAP})), check=True
    )


def test_equal_content_is_built_once():
    assert described() is described()
    assert described() is not described(source={"bus": 1, "voltage": "1.01 pu"})
