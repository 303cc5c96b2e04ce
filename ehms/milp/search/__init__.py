"""The search for a good solution of a MILP. It sees only matrices, and knows no kind of asset.

`lexicographic` minimises the shortfall of each rank of soft constraints in turn, and the cost last. For each
objective, both cores work on one `incumbent`, until its gap is closed or the time is up.

The second core runs `branch_and_bound` on the whole problem. The first runs these in order:

1. `primal_heuristic` dives, if the problem is small enough or there is a previous plan.
   - `warm_start` chooses which integers to fix at their values in that plan.
   - `rounding` makes the others integral, by `diving` or by `relax_and_fix`.
2. If that gives no solution, `first_solution` builds one by a `rolling_horizon`, with shortfalls if need be.
   For an urgent plan, the second core begins with that at once.
3. `improvement` solves small problems around the incumbent, by the methods in `lns`.

Afterwards, among solutions of the same cost, `switchings` looks for one with fewer changes of state, and
`tie_breaking` picks the one whose setpoints move least.
All constants are in `tuning`. Each new incumbent is logged at debug level.
"""
