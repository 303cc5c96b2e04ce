"""Every constant that steers the search, grouped by method in the order in which the methods run.

A name that ends in `_TIME` is a share of the time that is left. One that ends in `_GAPS` is a multiple of the
absolute gap at which the search stops: with a gap of 2 EUR, 1 / 4 is 0.50 EUR. One that ends in `_LPS` is a
time, as a multiple of what the root LP relaxation took.
"""

# --- Numerical tolerances ---

INTEGRALITY = 1e-6  # a value this near to an integer counts as one, as it does for the solvers
AT_BOUND = 1e-7  # the solvers' feasibility tolerance
MIN_ABSOLUTE_GAP = 1e-6  # ends the search where the objective is zero and a relative gap means nothing
MIN_IMPROVEMENT = 1e-9  # a solution that gains less is rounding noise, and does not replace the incumbent

# --- Lexicographic optimisation. Shortfalls are measured as shares of their constraint's scale. ---

ZERO_SHORTFALL = 1e-8  # less is rounding noise
SHORTFALL_GAP = 1e-3  # the relative gap to which an unavoidable shortfall is minimised
# Margins and terminal targets only steer the plan, and the next plan revises them, so their gaps are wide.
MARGIN_GAP = 0.05
MARGIN_ABSOLUTE_GAP = 1e-3
TERMINAL_TARGET_GAP = 0.01
RANK_TIME = 0.5  # each rank leaves half for the ranks below it and for the cost
RETRY_ABOVE_SHORTFALL_GAP = 0.005  # a shortfall this far above its bound is worth all of the rank's time
UNDECOMPOSED_SECONDS = 2.0  # a short try on the whole problem, where its parts left a shortfall in doubt
HELD_SHORTFALL_SLACK = 1e-10  # keeps the incumbent feasible when its shortfall becomes a constraint

# --- Warm start ---

# The shares of the previous plan that are fixed, from its start. The far end is freed first: it knew least.
FIXED_SHARES = (1, 15 / 16, 3 / 4, 1 / 4, 1 / 16)
REPAIR_BEFORE_SHARE = 3 / 4  # if freeing the end gave no solution, the conflict lies earlier in the plan
REPAIR_STEPS = 2  # freed on either side of a change, so that minimum runs and rests fit
FREE_MINOR_AT_SHARES = (1, 3 / 4)  # tried again with taps and integers of low priority free, which is quick
MAX_FRUITLESS_DIVES = 2  # where two dives gained nothing, further ones seldom do
DIVING_TIME = 0.5  # of the time budget; where dives are poor, neighbourhood search does better
DIVE_MIN_GAIN_GAPS = 1 / 4  # no dive starts from an LP solution that promises less
# A re-plan's dives that find nothing in this time are in a dead end. The next try allows more shortfalls.
DEAD_END_SECONDS = 1.0
DEAD_END_LPS = 30
DEAD_END_TIME = 0.5  # at most, so that the next try has time too
OUTDATED_GAPS = 10  # a previous plan this far above the bound was made for other prices
# From an outdated plan, only a quick dive that fixes little of it pays. It starts within this share of the
# open gap from the bound, and may lose as much in one rounding.
OUTDATED_GAP_SHARE = 1 / 8
OUTDATED_MIN_LOSS_GAPS = 2  # and at least this much, so that the dive stays quick
OUTDATED_DIVE_LPS = 5  # about how long that dive takes
REGRET_DIVE_LPS = 10  # about how long a dive in one window of high regret takes
REGRET_WINDOWS = 3  # new prices seldom have more spikes
REGRET_WINDOW_WIDTH = 1 / 5  # of the horizon, so that work can move out of a spike
COMPLETION_TIME = 0.5  # completing a plan for exact curves leaves half for a second try
COMPLETION_GAP = 1e-3  # that solution is only a start

# --- Diving ---

FIRST_BATCH = 8  # variables rounded for each LP at first; a plant has hundreds to round
BATCH_GROWTH = 2  # after a rounding that was cheap
BATCH_SHRINKAGE = 4  # after one that was not; shrinking faster than growing wastes fewer LPs
DIVE_LOSS_GAPS = 1 / 500  # for each decision, so that hundreds of roundings together stay within the gap
NEARLY_INTEGRAL = 0.3  # values this near to an integer are rounded all at once
TIGHT_BATCH = 2  # if so few variables cannot be rounded up, a cap is tight
REMAINDER_LOSS_GAPS = 1 / 4  # what rounding off all small fractions under a tight cap may lose
REMAINDER_BACKOFF = 1 / 2  # that is tried again only when the largest fraction has halved
# The solver sets the indicator binaries where reading them off the flows fails. That is one step of a dive.
INDICATOR_TIME = 0.5
INDICATOR_GAPS = 1 / 4
INDICATOR_NODES = 50

# --- Rounding in the order of time ---

TIME_ORDER_LOSS_GAPS = 1 / 50  # a rounding that loses more is tried the other way too
TAIL_SHARE = 0.25  # the solver takes this end of the horizon, where too few steps remain to offset a rounding
TAIL_TIME = 0.7  # the rest is for a longer tail, if this one is infeasible
TAIL_NODES = 50  # a feasible tail matters more than the best one

# --- Relax-and-fix ---

STAGE_GAPS = 1 / 3  # a route has three stages, which share the gap
STAGE_TIME = 0.5  # each stage but the last leaves half for those that follow
STAGE_NODES = 200  # times the stage's number, as later stages have fewer feasible solutions
# What one rounding of the highest priority may lose. Neighbourhood search wins most of it back.
PRIORITY_LOSS_GAPS = 10
RESTART_LOSS_GAPS = (1, 1 / 8)  # if time is left, the search restarts with these more careful values
TIME_STAGE_INTEGERS = 100  # the solver settles a span of time with so many integers quickly
TIME_STAGE_NODES = 20  # there are many such stages
FIXED_PEAK_TIME = 0.6  # the rest is for a second try with the peak free

# --- Decomposition ---

DECOMPOSE_ABOVE_INTEGERS = 3000  # beyond this, the LPs of a dive on the whole problem take too long
PART_INTEGERS = 1000  # a dive handles so many quickly
PART_OVERLAP = 0.1  # of its length, a part is integral beyond its end, so that the next part can join on
PART_LOOKAHEAD = 0.5  # of its length, its flows are free beyond its end, so that stocks can adjust
PART_TIME_RESERVE = 1.2  # time is shared out as if there were a fifth more parts, for retries and the last LP
PART_LOSS_GAPS = 5  # of a part's share of the gap; most parts lose far less, and the last LP wins some back
PART_FALLBACK_TIME = 1 / 4  # for branch and bound on a part where the heuristics found nothing
PART_NODES = 50  # each part is improved only briefly, so that all get a turn
PART_TIME_SHARES = 2  # a part that is being improved may take about twice its share, as most need less
POLISH_GAP = 1e-4  # the last solve has few integers left, so a small gap is cheap

# --- Branch and bound ---

SHORT_RUN_NODES = 500  # enough to finish an easy problem
SHORT_RUN_TIME = 0.4  # most of the time is kept for neighbourhood search
# The solver gets nowhere in less than the sum of these two.
MIN_SOLVE_SECONDS = 0.05
MIN_SOLVE_LPS = 10

# --- Large neighbourhood search ---

LNS_MIN_INTEGERS = 100  # with fewer, the solver does better on the whole problem
LNS_TIME = 0.6  # the rest is for the full branch and bound
LNS_ALL_TIME_SECONDS = 2.0  # with no more than this left, that run would gain nothing, and LNS gets all
# Each size is a window's share of the horizon, and the steps of two shifts. Small ones are quick to solve.
LNS_SIZES = ((1 / 6, (1, 2)), (1 / 3, (3, 5)), (1 / 2, (8, 12)))
LNS_NODES = 30  # many short solves gain more than a few long ones
LNS_SOLVE_TIME = 0.5  # no neighbourhood may take all the time
LNS_SOLVE_EXTRA_SECONDS = 0.02  # lets the last solve start at all
LNS_SOLVE_GAPS = 1 / 10  # a window is a small part of the plan, so its gains are small too
PASS_MIN_GAIN_GAPS = 1 / 4  # a pass over all neighbourhoods, or all parts, that gains less is not repeated
RESTART_TIME = 0.9  # the rest is for neighbourhood search on the restart's solution

# --- Tie-breaking ---

TIE_BREAKING_TIME = 0.5  # the rest is for verifying and writing the plan
FEW_SWITCHINGS = 6  # a plan in which no machine changes more often is left as it is
SWITCHINGS_SECONDS = 0.3  # at most, for finding fewer; that saves no money, so it must not delay the plan
SAME_COST = 1e-8  # the share by which a steadier plan may cost more, which is rounding noise
STEP_CHANGE_WEIGHT = 0.1  # a change between steps matters less than a change from the previous plan

# --- The hourly plan that warm-starts a plan from scratch ---

COARSE_START_ABOVE_INTEGERS = 2000  # with fewer, a dive from scratch is as quick
COARSE_START_TIME = 0.5  # the plan itself needs the rest
AUXILIARY_GAP = 0.003  # the hourly plan and the look-ahead only inform the plan

# --- Successive linearisation ---

MAX_ROUNDS = 15  # to reach a plan that passes verification
MAX_REFINING_ROUNDS = 4  # a verified plan is not refined beyond this round, as gains are small by then
ROUND_TIME = 0.5  # at most, for improving an approximate model, as another round may follow
LATER_ROUND_BUDGET = 1 / 4  # of the time budget; later rounds start from a good plan
ROUND_MIN_GAIN_GAPS = 1 / 2  # a round that gains less is the last
CONVERGED_POWER_CHANGE = 0.05  # a re-plan whose grid power moved by less was linearised well enough
# Tie-breaking, verifying and writing a plan take a few times as long as formulating it. That time is kept.
FINISHING_FORMULATIONS = 3
FINISHING_EXTRA_TIME = 0.02
FINISHING_MAX_TIME = 1 / 5
ROUND_MIN_FINISHING_TIMES = 3  # no round starts with less left than so many times what is kept
OPEN_GAP_ALLOWANCE = 1.3  # later plans accept this much more than a search left open, as the gap varies
EXACT_FIRST_PASS_TIME = 0.5  # with exact curves, the piecewise linear plan leaves half for the nonlinear one
BOUND_TIME = 0.5  # the rest is for a second bound, in case the plan has shortfalls

# --- Look-ahead ---

LOOKAHEAD_TIME = 0.3  # the plan itself needs most of the time
LOOKAHEAD_BUDGET_SECONDS = 2.0  # for improving each of its plans, which only set targets
PEAK_AIM_TIME = 0.7  # the typical day has integers, and the next days are only an LP
TYPICAL_DAY_TIME = 0.4  # a second round and the trials of higher peaks follow
PEAK_CANDIDATES = 4  # combinations of machines tried above the peak that was found; each costs an LP
LOOKAHEAD_CURVE_ERROR_FACTOR = 20.0  # stocks hardly depend on the curves, so a few pieces do
