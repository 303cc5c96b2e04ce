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
FIRST_DIVE_TIME = 0.4  # the rest is for a plan with shortfalls, if the dive finds none without
CONSTRUCTION_TIME = 0.85  # the rest is for the plant at rest, which is the last resort
LATER_DIVE_TIME = 0.25  # there is a solution by then, which LNS can improve
RANK_RATIO = 5.0  # in the weighted sum, a rank counts so many times the one below it
# A shortfall that may be avoidable is left as it is once it has not fallen for so many time budgets.
STALL_BUDGETS = 4
STALL_SECONDS = (2.0, 10.0)  # the least and the most that this comes to
LEAST_BUDGET = 1 / 2  # of the time budget; each objective gets it, however long the search has taken so far
RANK_TIME = 0.5  # each rank leaves half for the ranks below it and for the cost
RETRY_ABOVE_SHORTFALL_GAP = 0.005  # a shortfall this far above its bound is worth all of the rank's time
HELD_SHORTFALL_SLACK = 1e-10  # keeps the incumbent feasible when its shortfall becomes a constraint

# --- An urgent plan ---

DUE_SECONDS = 1.2  # with verifying and sending, the plant has its setpoints in about two
DUE_BUDGETS = 2  # a user who asks for a longer search gets it here too
# Once the plan is due, what is this near to the LP relaxation is left to the second look.
NEAR_SHORTFALL = 0.02  # as a share of the relaxation's shortfall
NEAR_COST = 0.05  # as a share of the most that a plan can cost

# --- Warm start ---

# The shares of the previous plan that are fixed, from its start. The far end is freed first: it knew least.
FIXED_SHARES = (1, 15 / 16, 3 / 4, 1 / 4, 1 / 16)
REPAIR_BEFORE_SHARE = 3 / 4  # if freeing the end gave no solution, the conflict lies earlier in the plan
REPAIR_STEPS = 2  # freed on either side of a change, so that minimum runs and rests fit
FREE_MINOR_AT_SHARES = (1, 3 / 4)  # tried again with taps and integers of low priority free, which is quick
MAX_FRUITLESS_DIVES = 2  # where two dives gained nothing, further ones seldom do
DIVING_TIME = 0.5  # of the time budget; where dives are poor, neighbourhood search does better
DIVE_MIN_GAIN_GAPS = 1 / 4  # no dive starts from an LP solution that promises less
# Dives that take longer than this have mostly met a dead end. Those of a re-plan get both times together.
DEAD_END_SECONDS = 0.4
DEAD_END_LPS = 5
COMPLETION_TIME = 0.5  # completing a plan for exact curves leaves half for a second try
COMPLETION_GAP = 1e-3  # that solution is only a start

# --- Diving ---

# With more integers than these, a dive is too slow: from scratch, from a previous plan, and on a route.
DIVE_MOST_INTEGERS = 700
WARM_DIVE_MOST_INTEGERS = 4000
ROUTE_DIVE_MOST_INTEGERS = 8000
ROUTE_DIVE_TIME = 0.85  # it runs on the second core, where the solver would need as long for the same LP
ROUTE_LOSS_GAPS = (10, 1) * 6  # what one rounding may lose, in each of twelve turns
ROUTE_FIRST_THRESHOLD = 1 / 16  # of the way from the bound to the incumbent
ROUTE_ROUNDINGS = 15  # in one turn; a lucky dive needs about ten
ROUTE_STAGE_GAPS = 0.3  # for relax-and-fix after such a dive
ROUTE_DIVE_BUDGETS = 3  # it is waited for beyond the time budget, as it is often far better than LNS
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

# --- Relax-and-fix ---

STAGE_GAPS = 1 / 3  # a route has three stages, which share the gap
STAGE_TIME = 0.5  # each stage but the last leaves half for those that follow
STAGE_NODES = 200  # times the stage's number, as later stages have fewer feasible solutions
# What one rounding of the highest priority may lose. Neighbourhood search wins most of it back.
PRIORITY_LOSS_GAPS = 10

# --- Rolling horizon ---

PART_INTEGERS = 120  # a dive rounds so many in a few hundredths of a second
INDICATOR_EFFORT = 0.2  # an indicator binary counts for so much, as they are rounded all at once
PART_LEAST_STEPS = 8  # a shorter part would spend most of its time on the steps after it
PART_SECONDS = 0.15  # what a part is expected to take, until some are done
# The next two have a value for rounding with care, and one for a hurry, which takes half as long.
PART_LOOKAHEAD_STEPS = (12, 8)  # relaxed after each part, so that minimum runs fit and stocks can adjust
PART_GAPS = (100, 100_000)  # LNS wins back in less time what finer rounding would save
PART_NODES = 50  # for the solver, where a part's dive has ended without a solution
TRACKING_PRICE = 1.0  # missing a stock by all that a part can move it costs so many times a whole plan
# A construction rounds in a hurry if it would take more of the time budget, or of the time, than these.
CAREFUL_BUDGET = 1 / 3
CAREFUL_TIME = 0.5

# --- Branch and bound ---

SMALL_INTEGERS = 100  # with fewer, the solver alone does better, and gets the first core
DECOMPOSITION_BUDGET = 0.5  # the share of the time budget for which it may hold up branch and bound
MASTER_TIME = 0.8  # the rest is for filling in
SOLVER_MOST_ROWS = 100_000  # with more it stays in its first LP, which cannot be interrupted
HEAD_START_SECONDS = 0.2  # most re-plans are done by then

# --- Large neighbourhood search ---

LNS_FIRST_SIZE = 60  # integers that are freed at first
LNS_MOST_SHARE = 0.7  # more is nearly the whole problem, which the second core has
LNS_GROWTH = 1.25  # the step by which a neighbourhood grows or shrinks
LNS_SECONDS = 0.15  # for each solve at first; many short ones gain more than a few long ones
LNS_LPS = 5  # and at least this, as a large plant takes long even with all integers fixed
LNS_STALL_SOLVES = 3  # it has not stalled before so many solves were fruitless
LNS_SECONDS_GROWTH = 0.05  # the share of a fruitless solve's time that later ones get in addition
LNS_GAPS = 1 / 10  # a neighbourhood is a small part of the plan, so its gains are small too
LNS_LEAST_GAIN = 1e-6  # a smaller share of the objective comes from the solver's tolerances
LNS_GAIN_DISCOUNT = 0.3  # the time of a solve that gained counts only by this share
LNS_TIME = 0.5  # for a solver that cannot run beside it; branch and bound gets the rest
SHIFT_STEPS = 3  # starts near one moment may move by so many steps more than those far from it
RINS_DIFFERENCE = 0.1  # an integer that is nearer to its relaxed value agrees with it
LNS_STALL_SECONDS = 0.6  # without a gain for this long, it tries to lower a peak; then twice as long

# --- Lowering a peak ---

PEAK_LEAST_ROWS = 8  # a peak of fewer steps fits into one neighbourhood
PEAK_LEAST_RISE = 0.01  # the share above the relaxation's peak from which it is worth trying
PEAK_LOWERINGS = (0.3, 1.0, 0.1)  # tried in turn, as shares of the way down to the LP relaxation's peak

# --- Tie-breaking ---

TIE_BREAKING_TIME = 0.5  # the rest is for verifying and writing the plan
FEW_SWITCHINGS = 6  # a plan in which no machine changes more often is left as it is
SWITCHINGS_SECONDS = 0.3  # at most, for finding fewer; that saves no money, so it must not delay the plan
SAME_COST = 1e-8  # the share by which a steadier plan may cost more, which is rounding noise
STEP_CHANGE_WEIGHT = 0.1  # a change between steps matters less than a change from the previous plan

# --- Successive linearisation ---

MAX_ROUNDS = 15  # to reach a plan that passes verification
MAX_REFINING_ROUNDS = 4  # a verified plan is not refined beyond this round, as gains are small by then
ROUND_TIME = 0.5  # at most, for improving an approximate model, as another round may follow
FIRST_ROUND_TIME = 0.4  # for a round that only finds the point to linearise a feeder around
LEAST_ROUND_BUDGET = 1 / 8  # of the time budget; later rounds start from a good plan
ROUND_BUDGET = 0.8  # of what is left of the time budget, for such a model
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

AUXILIARY_GAP = 0.003  # its plans only inform the real one
LOOKAHEAD_TIME = 0.3  # the plan itself needs most of the time
LOOKAHEAD_BUDGET_SECONDS = 2.0  # for improving each of its plans, which only set targets
PEAK_AIM_TIME = 0.7  # the typical day has integers, and the next days are only an LP
TYPICAL_DAY_TIME = 0.4  # a second round and the trials of higher peaks follow
PEAK_CANDIDATES = 4  # combinations of machines tried above the peak that was found; each costs an LP
LOOKAHEAD_CURVE_ERROR_FACTOR = 20.0  # stocks hardly depend on the curves, so a few pieces do
