"""The admittances of a pandapower net. All use of pandapower's internals is here."""

from dataclasses import replace
from typing import Any

import numpy as np
from pandapower.auxiliary import _add_pf_options, _add_ppc_options
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, BS, GS
from pandapower.pypower.makeYbus import branch_vectors

from ehms.errors import InputError
from ehms.feeder.network.circuit import Circuit, Complexes, Indices, Reals, TapTable
from ehms.feeder.network.saved import in_service
from ehms.feeder.network.taps import Tap


class Admittances:
    """The net as runpp sees it, or with three phases as runpp_3ph does."""

    def __init__(self, net: Any, phases: int) -> None:
        self._net, self._phases = net, phases
        net._options = {}
        _add_ppc_options(
            net,
            calculate_voltage_angles=True,
            trafo_model="t",
            check_connectivity=True,
            mode="pf" if phases == 1 else "pf_3ph",
            switch_rx_ratio=2.0,
            init_vm_pu="flat",
            init_va_degree="flat",
            enforce_p_lims=False,
            enforce_q_lims=False,
            recycle=None,
            voltage_depend_loads=False,
        )
        _add_pf_options(
            net,
            tolerance_mva=1e-8,
            trafo_loading="current",
            numba=False,
            ac=True,
            algorithm="nr",
            max_iteration=1,
        )
        cases = self._cases()
        positive = cases[phases // 2]
        self._node_kv = positive["bus"][:, BASE_KV]
        self._lookup = net._pd2ppc_lookups["bus"].copy()
        nodes = self._lookup[net.bus.index]
        self.live_buses = (nodes >= 0) & (nodes < len(self._node_kv)) & net.bus.in_service.to_numpy(bool)
        self.nodes: Indices = nodes[self.live_buses]
        # pandapower lists lines first, then transformers.
        self.live_branches = positive["internal"]["branch_is"][: len(net.line) + len(net.trafo)]
        held = np.zeros((len(self._node_kv), phases), complex)
        sources = in_service(net, "ext_grid")
        sources = sources[sources.bus.isin(net.bus.index[self.live_buses])]
        voltage = sources.vm_pu.to_numpy(float) * np.exp(1j * np.radians(sources.va_degree.to_numpy(float)))
        held[self._lookup[sources.bus], phases // 2] = voltage
        shunts = np.array([1000 * (case["bus"][:, GS] + 1j * case["bus"][:, BS]) for case in cases]).T
        ends = positive["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64)
        self._circuit = Circuit(ends, _ports(cases), shunts, held, [])
        if not all(np.isfinite(part).all() for part in (self._circuit.ports, shunts, held)):
            raise InputError("a line, transformer, shunt or source has a value that is not a number")

    def _cases(self) -> list[Any]:
        if self._phases == 1:
            return [_pd2ppc(self._net)[1]]
        positive, negative = _pd2ppc(self._net, 1)[1], _pd2ppc(self._net, 2)[1]
        _add_ext_grid_sc_impedance(self._net, negative)
        return [_pd2ppc(self._net, 0)[1], positive, negative]

    def circuit(self, taps: list[Tap]) -> Circuit:
        # A tap changes the two-port of one transformer only, so one sweep can step all taps together.
        rounds = []
        for row in range(max((tap.high - tap.low + 1 for tap in taps), default=0)):
            for tap in taps:
                self._net.trafo.loc[tap.transformer, "tap_pos"] = min(tap.low + row, tap.high)
            rounds.append(_ports(self._cases()))
        tables = []
        for tap in taps:
            branch = len(self._net.line) + self._net.trafo.index.get_loc(tap.transformer)
            link = int(self.live_branches[:branch].sum())
            tables.append(
                TapTable(link, np.array([ports[link] for ports in rounds[: tap.high - tap.low + 1]]))
            )
        return replace(self._circuit, taps=tables, _inverses={})

    def ratings(self) -> Reals:
        """The rating at both ends of each energised branch, in kVA at 1 pu."""
        line, trafo = self._net.line, self._net.trafo
        of_lines = np.sqrt(3) * (line.max_i_ka * line.df * line.parallel).to_numpy(float)
        of_trafos = (trafo.sn_mva * trafo.df * trafo.parallel).to_numpy(float)
        windings = trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float)
        mva_per_kv = np.vstack([np.outer(of_lines, [1, 1]), of_trafos[:, None] / windings])[
            self.live_branches
        ]
        kva = 1000 * mva_per_kv * self._node_kv[self._circuit.ends[: len(mva_per_kv)]]
        return np.where(kva > 0, kva, np.inf)


def _ports(cases: list[Any]) -> Complexes:
    ports = []
    for case in cases:
        to_to, from_from, from_to, to_from = branch_vectors(case["branch"], len(case["branch"]))
        ports.append(1000 * case["baseMVA"] * np.array([[from_from, from_to], [to_from, to_to]]))
    return np.moveaxis(np.array(ports), -1, 0).copy()
