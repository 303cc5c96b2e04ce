"""The model of a plant, which each asset's formulation adds to. Its parts mirror the simulation result's.

Each formulation's docstring lists its rows by name. There, x[t] is a variable's value in step t, x[−1] comes
from the asset's state, x[end] is the value in the last step, and h[t] is the step's length in hours. An
equation without an index holds in every step. A row that is marked "soft" has a slack, which is left out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.model import Expression, Milp, RowBlock, Variable, VariableBlock
from ehms.milp.polynomial import Polynomial
from ehms.plugin.asset import Asset
from ehms.series.grid import Array

# A stock that is missing at the plan's end costs this many times what it takes to replace. With less, plans
# would put the work off in every hour that is a little dearer than the mean.
_CLOSING_PREMIUM = 2.0
# The look-ahead knows what the next days need, so its level gives way to little but rounding.
_TARGET_PREMIUM = 10.0


@singledispatch
def formulate(asset: Asset, model: "Model") -> None:
    """Add an asset to the model. Each kind registers a function for its class with `@formulate.register`."""
    raise TypeError(f"{type(asset).__name__} has no formulation")


class FlowTerms:
    """Per store, the expressions whose sums are the `Flows` of a simulation."""

    def __init__(self) -> None:
        self.made: dict[str, list[Expression]] = defaultdict(list)
        self.taken: dict[str, list[Expression]] = defaultdict(list)
        self.unstoppable_in: dict[str, list[Array]] = defaultdict(list)
        self.unstoppable_out: dict[str, list[Array]] = defaultdict(list)
        self.added: dict[str, list[Expression]] = defaultdict(list)
        self.removed: dict[str, list[Expression]] = defaultdict(list)
        self.arriving: dict[str, float] = defaultdict(float)
        self.finishing: dict[str, list[Expression]] = defaultdict(list)
        self.levels: dict[str, Variable] = {}


@dataclass
class LoadTerms:
    """Each asset's electric load."""

    power: dict[str, Expression] = field(default_factory=dict)
    discharge: dict[str, Expression] = field(default_factory=dict)
    """Where the power is charging less discharging: the second, which has its own losses and wear."""
    headroom: dict[str, Expression] = field(default_factory=dict)
    above_mean: dict[str, Expression] = field(default_factory=dict)
    reactive: dict[str, Expression] = field(default_factory=dict)
    """Only where the reactive power is not in proportion to the active power."""
    voltages: dict[str, tuple[Variable, Array]] = field(default_factory=dict)
    """Where the power follows the voltage: that voltage, and the kW for each pu of it."""
    least_running: list[tuple[Variable, float]] = field(default_factory=list)
    """The binaries of machines that cannot run on less than some kW, each with those kW."""


@dataclass
class MeterTerms:
    """The meter's formulation fills these in, for the tariff to build on."""

    grid_range: tuple[Array, Array]
    """The least and the most kW that the ratings allow."""
    least_kw: Array
    """The least that the meter reads, with all machines off."""
    cap_kw: Array | float = np.inf
    """The tightest of the limits on its power."""
    paid_kw: float = np.inf
    """The lowest peak that a demand charge has billed already."""
    per_kw: float = 1.0
    """What each kW of an asset adds to its reading."""
    grid_kw: Expression = None
    bought_kw: Expression = None


@dataclass
class Decoding:
    """How to convert between setpoints and variables, where a setpoint is not simply a variable."""

    derived: dict[tuple[str, str], Callable[[], Array]] = field(default_factory=dict)
    """Per asset and setpoint, a function that works it out from the solved variables' values."""
    decoders: list[Callable[[], Setpoints]] = field(default_factory=list)
    """The same, for all setpoints of some assets at once."""
    hints: list[tuple[Variable, Callable[[Setpoints], Array]]] = field(default_factory=list)
    """For a warm start: how to read an integer that is no setpoint off another plan's setpoints."""
    states: dict[str, list[Variable]] = field(default_factory=dict)
    """Per asset, the binaries that stand for its states, if these are no setpoints."""
    proposals: list[Callable[[], list[tuple[Variable, Array]]]] = field(default_factory=list)
    """For a constructive start: each gives values for some integers, found by a quick rule."""


@dataclass
class Approximation:
    """How far the model is from the physics."""

    tap_step_kw: Array
    """The power that one step of every tap is worth."""
    price_of_peak: float = 0.0
    """The horizon's share of what a kW of peak costs. It turns errors in kW into money."""
    curve_errors: dict[str, float] = field(default_factory=dict)
    """Per asset, the most kW by which its straight pieces are off its curve."""
    restricted: bool = False
    """Whether choices were taken away for speed, so that the solver's bound does not hold for all plans."""
    refiners: list[Callable[[SimulationResult], None]] = field(default_factory=list)
    """Each compares a solution with its simulation, and notes what the next round must do better."""
    conceded: dict[SoftConstraint, float] = field(default_factory=dict)
    """Shortfalls that no plan can change, and that therefore have no slack."""


@dataclass
class TerminalTerms:
    """What the look-ahead reads off its own plan, to set the terminal targets of the next."""

    levels: dict[str, Variable] = field(default_factory=dict)
    ceilings: dict[str, Variable] = field(default_factory=dict)
    inflows: dict[str, Expression] = field(default_factory=dict)
    peaks: dict[str, Variable] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Slack:
    constraint: SoftConstraint
    variable: Variable
    weights: Array
    premium: float = 0.0
    """If not 0, a plan may fall short, at this many times what the asset's stock costs to replace."""
    is_surplus: bool = False
    """Whether the premium is on what the stock costs to get rid of instead."""


class Model:
    def __init__(self, snapshot: Snapshot, linearisation: LinearisationPoint) -> None:
        self.snapshot, self.grid, self.linearisation = snapshot, snapshot.grid, linearisation
        self.milp, zeros = Milp(len(self.grid)), np.zeros(len(self.grid))
        self.flows, self.loads, self.meter = FlowTerms(), LoadTerms(), MeterTerms((zeros, zeros), zeros)
        self.setpoints: dict[str, dict[str, Variable]] = defaultdict(dict)
        self.decoding, self.terminal = Decoding(), TerminalTerms()
        self.approximation = Approximation(zeros.copy())
        self.slacks: list[Slack] = []
        self.switches: dict[str, Any] = {}
        """Per machine, its on, start and stop variables, for dependencies to build on."""
        self._prefix = ""

    @contextmanager
    def prefixed(self, part: str) -> Iterator[None]:
        """Put `part` and a dot before the names given inside, so that blocks can repeat within an asset."""
        before, self._prefix = self._prefix, f"{self._prefix}{part}."
        try:
            yield
        finally:
            self._prefix = before

    def variable(
        self,
        name: str,
        lower: Array | float = 0.0,
        upper: Array | float = np.inf,
        *,
        size: int = 0,
        steps: Array | None = None,
        integer: bool = False,
        rounding: Array | float = 0.0,
        priority: int = 0,
        part: str = "",
    ) -> Variable:
        """A vector with one entry for each step, or for each of some `steps`, or of a `size`.

        Its `name` is unique within the asset. `rounding`, `priority` and `part` steer the search; see
        `Problem` and `VariableBlock`.
        """
        if steps is None:
            steps = np.full(size, np.nan) if size else np.arange(len(self.grid))
        name = self._prefix + name
        variable = cp.Variable(len(steps))
        return self.milp.add_variable(
            VariableBlock(
                self.milp.owner, name, variable, steps, lower, upper, integer, rounding, priority, part
            )
        )

    def binary(self, name: str, allowed: Array | float = 1.0) -> Variable:
        """A 0 or 1 for each step. It is 0 in the steps that are not `allowed`."""
        return self.variable(name, 0, allowed, integer=True)

    def require(
        self, rule: str, constraint: Expression, *, steps: Array | None = None, deferred: bool = False
    ) -> None:
        """Add a block of rows, whose name `rule` is unique within the asset.

        Unless the block has one row, or one for each step, `steps` gives the step of each row, or NaN for
        a row that belongs to none. `Problem` describes `deferred`.
        """
        self.milp.rows.append(RowBlock(self.milp.owner, self._prefix + rule, constraint, steps, deferred))

    def add_cost(self, money: Expression) -> None:
        self.milp.costs.append(money)

    def slack(self, constraint: SoftConstraint, upper: Array | float = np.inf) -> Variable:
        """A variable for the shortfall on a soft constraint in each step."""
        variable = self.variable(f"shortfall.{constraint.rule}", 0, upper)
        self.slacks.append(Slack(constraint, variable, self.grid.hours))
        return variable

    def slack_at(self, constraint: SoftConstraint, steps: Array) -> Variable:
        """A variable for the shortfall at some moments, which lie in these steps. Each weighs a step."""
        variable = self.variable(f"shortfall.{constraint.rule}", steps=steps)
        self.slacks.append(Slack(constraint, variable, np.full(len(steps), self.grid.hours.max())))
        return variable

    def slack_once(
        self, constraint: SoftConstraint, premium: float = 0.0, is_surplus: bool = False
    ) -> Variable:
        """A variable for the shortfall on a soft constraint that holds once, such as one on a total."""
        variable = self.variable(f"shortfall.{constraint.rule}", size=1)
        self.slacks.append(Slack(constraint, variable, np.ones(1), premium, is_surplus))
        return variable

    def closing_slack(
        self, constraint: SoftConstraint, is_written: bool, is_surplus: bool = False
    ) -> Variable:
        """The shortfall on a closing level. One that the site file does not give is only priced."""
        is_held = is_written or self.snapshot.closing is not None
        return self.slack_once(constraint, 0.0 if is_held else _CLOSING_PREMIUM, is_surplus)

    def follow_terminal_target(self, asset: str, level: Variable, closing: SoftConstraint) -> None:
        """End at the level that the look-ahead has set for the horizon's end, or else at its floor."""
        self.terminal.levels[asset], targets = level, self.snapshot.terminal_targets
        if target := targets.level(asset, self.grid.end) or targets.floor(asset, self.grid.end):
            self.require(
                "terminal_target", level[-1] >= target - self.slack_once(closing.pace, _TARGET_PREMIUM)
            )

    def follow_terminal_ceiling(self, asset: str, level: Variable, closing: SoftConstraint) -> None:
        """End no higher than the look-ahead does at the horizon's end."""
        self.terminal.ceilings[asset] = level
        if (most := self.snapshot.terminal_targets.ceiling(asset, self.grid.end)) is not None:
            slack = self.slack_once(closing.pace, _TARGET_PREMIUM, is_surplus=True)
            self.require("terminal_ceiling", level[-1] <= most + slack)

    def voltage(self, asset: Asset, kw_per_pu: Array) -> Variable:
        """The voltage at an asset, which the feeder will tie to the loads and taps."""
        self.loads.voltages[asset.name] = (variable := self.variable("voltage", 0, 2), kw_per_pu)
        return variable

    def polynomial(
        self, name: str, polynomial: Polynomial, inputs: Mapping[str, Variable | float]
    ) -> Variable:
        """A variable that equals a polynomial of others. Only SCIP solves a model that has one."""
        self.milp.polynomials.append((result := self.variable(name, -np.inf), polynomial, inputs))
        return result

    def total(self, terms: list[Expression]) -> Expression:
        """The sum of expressions and arrays, for each step. It is zero if there are none."""
        zeros = np.zeros(len(self.grid))
        constant = sum((term for term in terms if not isinstance(term, cp.Expression)), zeros)
        variable = [term for term in terms if isinstance(term, cp.Expression)]
        return AddExpression([*variable, cp.Constant(constant)]) if variable else cp.Constant(constant)

    def before(self, values: Expression, first: float) -> Expression:
        """Each step's predecessor, with `first` before the first."""
        steps = len(self.grid)
        return sp.eye_array(steps, k=-1, format="csr") @ values + first * (np.arange(steps) == 0)

    def value(self, expression: Expression) -> Array:
        """Its value in the solution."""
        return np.asarray(getattr(expression, "value", expression), dtype=float)


def was_equal(asset: str, name: str, number: int, setpoints: Setpoints) -> Array:
    """The hint for a binary that stands for one value of a setpoint."""
    values = setpoints[asset][name]
    return np.where(np.isnan(values), np.nan, values == number)
