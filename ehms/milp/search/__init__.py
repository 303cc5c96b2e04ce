"""The search for a good solution of a MILP. It sees only matrices, and knows no kind of asset.

`lexicographic` minimises the shortfall of each rank of soft constraints in turn, and the cost last.
For each of these objectives the methods run in this order, until the gap is closed or the time is up:

1. `primal_heuristic` finds the first incumbent.
   - `warm_start` chooses which integers to fix at their values in the previous plan.
   - `rounding` makes the others integral, by `diving` or by `relax_and_fix`.
   - A large problem goes through `decomposition`, which does this for one part at a time.
2. `improvement` closes the gap.
   - A short `branch_and_bound` runs if there is no incumbent or no previous plan.
   - `lns`, a large neighbourhood search, solves small problems around the incumbent.
   - A full `branch_and_bound` gets the time that is left.
   - A large problem is instead improved by `decomposition`, one part at a time.

Afterwards, among solutions of the same cost, `switchings` looks for one with fewer changes of state, and
`tie_breaking` picks the one whose setpoints move least.
All constants are in `tuning`. Each method logs its result at debug level.
"""
