"""From a pandapower net and the planned taps and capacitors to a Network."""

from itertools import compress
from typing import Any

import numpy as np

from ehms.errors import InputError
from ehms.feeder.network.admittances import Admittances
from ehms.feeder.network.circuit import Circuit
from ehms.feeder.network.network import Bank, Network, Stepped, find
from ehms.feeder.network.saved import connected_loads, names
from ehms.feeder.network.spec import NetworkSpec
from ehms.feeder.network.taps import Tap, fit_tap, starting_position
from ehms.spec.base import at


def assemble(net: Any, spec: NetworkSpec, phases: int) -> Network:
    with at(*(["file"] if spec.file else [])):
        admittances = Admittances(net, phases)
        file_loads = connected_loads(net, list(net.bus.index[admittances.live_buses]), phases)
    buses, cut_off_buses = _parted(names(net, "bus"), admittances.live_buses)
    every_branch = names(net, "line", "trafo")
    branches, cut_off_branches = _parted(every_branch, admittances.live_branches)

    transformers = dict(zip(every_branch[len(net.line) :], net.trafo.index, strict=True))
    live, cut_off = _parted(list(transformers), admittances.live_branches[len(net.line) :])
    taps: dict[str, Tap] = {}
    for name, tap in spec.taps.items():
        with at("taps", name, "transformer"):
            index = transformers[live[find(tap.transformer, "transformer", live, cut_off)]]
            for other, taken in taps.items():
                if taken.transformer == index:
                    raise InputError(f"'{tap.transformer}' already has the tap '{other}'")
        with at("taps", name):
            taps[name] = fit_tap(net, index, tap)
    circuit = admittances.circuit(list(taps.values()))
    initial = [tap.initial - tap.low for tap in taps.values()]
    # A circuit that has no solution is refused now, not at the first flow.
    circuit.at(np.array([initial], np.int64))
    stepped = {
        name: Stepped(tap.low, tap.high, tap.initial, _raises(circuit, initial, number))
        for number, (name, tap) in enumerate(taps.items())
    }

    banks = {}
    for name, bank in spec.capacitors.items():
        with at("capacitors", name, "bus"):
            banks[name] = Bank(find(bank.bus, "bus", buses, cut_off_buses), bank.step)
        with at("capacitors", name):
            stepped[name] = Stepped(0, bank.steps, starting_position(bank.initial or 0, 0, bank.steps), 1)

    return Network(
        buses=buses,
        branches=branches,
        phases=phases,
        base_kv=net.bus.vn_kv.to_numpy(float)[admittances.live_buses],
        stepped=stepped,
        banks=banks,
        cut_off_buses=cut_off_buses,
        cut_off_branches=cut_off_branches,
        circuit=circuit,
        nodes=admittances.nodes,
        ratings=admittances.ratings(),
        file_loads=file_loads,
    )


def _parted(labels: list[str], live: Any) -> tuple[list[str], list[str]]:
    return list(compress(labels, live)), list(compress(labels, ~live))


def _raises(circuit: Circuit, initial: list[int], number: int) -> int:
    """+1 if a higher position raises the load side's voltage, else -1. That side is the one moving more."""
    table = circuit.taps[number]
    settings = np.array([initial, initial], np.int64)
    settings[:, number] = 0, len(table.ports) - 1
    unloaded, _ = circuit.at(settings)
    lowest, highest = np.abs(unloaded[:, circuit.ends[table.link]]).max(axis=2)
    return 1 if (highest - lowest).sum() > 0 else -1
