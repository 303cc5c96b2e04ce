"""The MILP that assets write into, each through its `formulate` function. The mirror of the ledger."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.polynomial import Polynomial
from ehms.plugin.asset import Asset
from ehms.series.grid import Array

# cvxpy carries no type annotations.
Expression: TypeAlias = Any
Variable: TypeAlias = Any


@singledispatch
def formulate(asset: Asset, model: "Model") -> None:
    """Add an asset to the model. Each kind registers its own in the `formulation` module of its package."""
    raise TypeError(f"{type(asset).__name__} has no formulation")


@dataclass(frozen=True, eq=False)
class Declared:
    """A variable with its bounds, which go to the solver as bounds rather than through cvxpy as rows."""

    variable: Variable
    lower: Array | float
    upper: Array | float
    integer: bool
    rounding: Array | float
    steps: Array | float
    priority: int
    owner: str


@dataclass(frozen=True, eq=False)
class Slack:
    constraint: SoftConstraint
    variable: Variable
    weights: Array


class Model:
    def __init__(self, snapshot: Snapshot, linearisation: LinearisationPoint) -> None:
        self.snapshot, self.linearisation = snapshot, linearisation
        self.grid = snapshot.grid
        self.variables: list[Declared] = []
        self.owner = ""
        """The asset that is being formulated."""
        self.constraints: list[Any] = []
        self.deferred: set[int] = set()
        self.slacks: list[Slack] = []
        self.costs: list[Expression] = []
        self.made: dict[str, list[Expression]] = defaultdict(list)
        """Per resource, the terms of what flows in per hour."""
        self.taken: dict[str, list[Expression]] = defaultdict(list)
        self.added: dict[str, list[Expression]] = defaultdict(list)
        self.removed: dict[str, list[Expression]] = defaultdict(list)
        self.arriving: dict[str, float] = defaultdict(float)
        self.levels: dict[str, Variable] = {}
        self.inflows: dict[str, Expression] = {}
        """Those that the outlook steers at the horizon's end."""
        self.headroom: dict[str, Expression] = {}
        self.power: dict[str, Expression] = {}
        self.reactive: dict[str, Expression] = {}
        """Per asset whose reactive power is not in proportion to its active power."""
        self.voltages: dict[str, tuple[Variable, Array]] = {}
        self.polynomials: list[tuple[Variable, Polynomial, Mapping[str, Variable | float]]] = []
        self.derived: dict[tuple[str, str], Callable[[], Array]] = {}
        """Setpoints that are worked out from the solved variables' values."""
        self.decoders: list[Callable[[], Setpoints]] = []
        """The same, for all setpoints of some assets at once."""
        self.hints: list[tuple[Variable, Callable[[Setpoints], Array]]] = []
        """For an integer that is no setpoint, how to find its values in another plan."""
        self.refiners: list[Callable[[SimulationResult], None]] = []
        """An asset that approximates its physics adds one, to compare the solution with its replay."""
        self.followers: list[tuple[Variable, Variable]] = []
        """Binaries that only tell whether another variable is above zero, each with that variable."""
        self.restricted = False
        """Whether choices were taken away for speed, so that the solver's bound is not one on all plans."""
        self.curve_errors: dict[str, float] = {}
        self.coarseness_kw = np.zeros(len(self.grid))
        """The power that one step of every tap is worth."""
        self.price_of_peak = 0.0
        """The horizon's fair share of what a kW of peak costs."""
        self.conceded: dict[SoftConstraint, float] = {}
        self.grid_kw: Expression = None
        self.bought_kw: Expression = None
        self.grid_range = (np.zeros(len(self.grid)), np.zeros(len(self.grid)))
        """The least and the most kW at the meter that the ratings allow."""
        self.lumps: list[tuple[Variable, float]] = []
        """The binaries of machines that cannot run on less than some kW, each with those kW."""
        self.least_kw, self.metered_per_kw = np.zeros(len(self.grid)), 1.0
        """The least at the meter with all of them off, and what each of their kW adds to it."""
        self.setpoints: dict[str, dict[str, Variable]] = defaultdict(dict)
        self.shared: dict[str, Any] = {}
        """Per asset, variables that assets of a later stage build on."""

    def variable(
        self,
        lower: Array | float = 0.0,
        upper: Array | float = np.inf,
        size: int = 0,
        integer: bool = False,
        rounding: Array | float = 0.0,
        steps: Array | None = None,
        priority: int = 0,
    ) -> Variable:
        """One entry for each step, or for some `steps`, or of a `size`. See `Problem` for the rest."""
        own = steps if steps is not None else np.full(size, np.nan) if size else np.arange(len(self.grid))
        variable = cp.Variable(len(own))
        self.variables.append(Declared(variable, lower, upper, integer, rounding, own, priority, self.owner))
        return variable

    def voltage(self, asset: Asset, kw_per_pu: Array) -> Variable:
        """The voltage at an asset, which the feeder will tie to the loads and taps."""
        self.voltages[asset.name] = (variable := self.variable(0, 2), kw_per_pu)
        return variable

    def polynomial(self, polynomial: Polynomial, inputs: Mapping[str, Variable | float]) -> Variable:
        self.polynomials.append((result := self.variable(-np.inf), polynomial, inputs))
        return result

    def binary(self, allowed: Array | float = 1.0) -> Variable:
        return self.variable(0, allowed, integer=True)

    def require(self, *constraints: Any, deferred: bool = False) -> None:
        """`deferred`: they hardly bind until the integers are whole, so a relaxation may leave them out."""
        self.constraints += constraints
        self.deferred.update(rule.id for rule in constraints if deferred)

    def total(self, terms: list[Expression]) -> Expression:
        constant = sum(
            (term for term in terms if not isinstance(term, cp.Expression)), np.zeros(len(self.grid))
        )
        variable = [term for term in terms if isinstance(term, cp.Expression)]
        return AddExpression([*variable, cp.Constant(constant)]) if variable else cp.Constant(constant)

    def value(self, expression: Expression) -> Array:
        """In the solution."""
        return np.asarray(getattr(expression, "value", expression), dtype=float)

    def before(self, values: Expression, first: float) -> Expression:
        """Each step's predecessor, with `first` before the first."""
        steps = len(self.grid)
        return sp.eye_array(steps, k=-1, format="csr") @ values + first * (np.arange(steps) == 0)

    def slack(self, constraint: SoftConstraint, upper: Array | float = np.inf) -> Variable:
        """By how much a soft limit is missed in each step."""
        variable = self.variable(0, upper)
        self.slacks.append(Slack(constraint, variable, self.grid.hours))
        return variable

    def slack_once(self, constraint: SoftConstraint) -> Variable:
        """By how much a soft limit on a total is missed."""
        variable = self.variable(size=1)
        self.slacks.append(Slack(constraint, variable, np.ones(1)))
        return variable

    def concede(self, constraint: SoftConstraint, amounts: Array) -> None:
        """Accept a miss that no plan can change."""
        self.conceded[constraint] = float(amounts @ self.grid.hours)

    def pace(self, constraint: SoftConstraint) -> SoftConstraint:
        """The wish to keep up with something that is due beyond the horizon."""
        return SoftConstraint(
            constraint.asset, f"pace for {constraint.rule}", Rank.OUTLOOK, constraint.unit, constraint.scale
        )

    def follow_terminal_target(self, asset: str, level: Variable, constraint: SoftConstraint) -> None:
        """End at the level that the rough plan of the next days has then, if there is one."""
        self.levels[asset] = level
        if aim := self.snapshot.terminal_targets.level(asset, self.grid.end):
            self.require(level[-1] >= aim - self.slack_once(self.pace(constraint)))

    def margin(self, constraint: SoftConstraint) -> SoftConstraint:
        """The wish to stay clear of a limit, for a plant that does not follow its plan exactly."""
        return SoftConstraint(
            constraint.asset, f"margin to {constraint.rule}", Rank.MARGIN, constraint.unit, constraint.scale
        )


def sums(first: Array, after: Array, columns: int) -> Any:
    """The sparse matrix whose row i adds up the entries from first[i] to just before after[i]."""
    counts = np.maximum(after - first, 0)
    pointers = np.concatenate([[0], np.cumsum(counts)])
    indices = np.arange(pointers[-1]) + np.repeat(first - pointers[:-1], counts)
    return sp.csr_array((np.ones(len(indices)), indices, pointers), shape=(len(first), columns))


def delayed(steps: int, lag: int, weights: Array | None = None) -> Any:
    """The sparse matrix that delays by `lag` steps, and spreads over further steps by `weights`."""
    spread = (np.ones(1) if weights is None else weights)[: max(steps - lag, 0)]
    if not len(spread):
        return sp.csr_array((steps, steps))
    return sp.diags_array(
        list(spread), offsets=-lag - np.arange(len(spread)), shape=(steps, steps), format="csr"
    )


def was_equal(asset: str, name: str, number: int, setpoints: Setpoints) -> Array:
    """The hint for a binary that stands for one value of a setpoint."""
    values = setpoints[asset][name]
    return np.where(np.isnan(values), np.nan, values == number)
