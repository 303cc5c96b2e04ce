import numpy as np

from ehms.planning.symmetry import without_symmetric_swaps
from tests.sites import snapshot_of, tiny_site


def test_identical_machines_do_not_take_turns():
    pump = "{rate: 1 t/h, power: 1 kW, min_rest: 1 h}"
    site = tiny_site(f"processes: {{a: {pump}, b: {pump}, c: {pump.replace('1 kW', '2 kW')}}}")
    turns = {"a": [1, 0, 0, 1], "b": [0, 1, 0, 0], "c": [0, 0, 1, 0]}
    setpoints = {name: {"on": np.array(on, float), "rate": np.array(on, float)} for name, on in turns.items()}
    steady = without_symmetric_swaps(site, snapshot_of(site, [1] * 4), setpoints)
    assert {name: named["rate"].tolist() for name, named in steady.items()} == {
        "a": [1, 1, 0, 0],
        "b": [0, 0, 0, 1],
        "c": turns["c"],
    }
