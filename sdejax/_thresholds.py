"""The thresholds by which the defaults choose, refine, stop and warn, each with its reason.

Work is counted in steps of one state along a guided path, with its gradient. One core does about
twenty million a second.
"""

# What a result must reach.

LEAST_ESS, MOST_R_HAT = 400, 1.01
"""For a population parameter (Vehtari et al. 2021)."""

LEAST_OTHER_ESS, MOST_OTHER_R_HAT = 100, 1.05
"""For effects and states. Among hundreds, some R-hat passes 1.01 by chance."""

GRID_TOLERANCE = 0.1
"""The bias that a grid may leave, in s.d.: twice the Monte Carlo error of 400 effective draws."""

MOST_DIVERGING = 0.02
"""Of trajectories. A tail with so much mass would move the end of a 95% interval."""

MOST_UNDEFINED = 0.5
"""Of proposals. When most have density zero, the edge of the model shapes the posterior."""

# Budgets of work.

USUAL_DRAWS = 4000
"""Of all chains. The budgets are for so many, and grow with more."""

SCOUTING_WORK = 1.5e7
"""For the particle engine's search: so little that it ends about when the quickest chains do."""

CHECKING_WORK = 1e8
"""For one check of a guided grid, which should cost less than compiling a finer one."""

COMPILING_WORK = 1.5e8
"""That could be done while the guided programs compile for another grid."""

MODERATE_WORK = 6e8
"""A fit by particles that costs less is quicker than guided paths that are likely to struggle."""

PATIENCE = 1.2e9
"""That any run is given, in warm-up and again in sampling, before it may be called stalled."""

MOST_WORK = 5e9
"""For the draws of a fit: a few minutes. Past it, a warning serves better than a longer wait."""

# The choice of a method.

MODES_APART = 50
"""A squared distance in s.d. Seven s.d. apart, two normal modes share no mass."""

MISSED_MASS = 8.0
"""In log density. An unbiased estimate is this much too high at most once in 3,000."""

POOR_GUIDE = 2.0
"""An s.d. of log weights, at which fifty guided paths are worth one."""

USUAL_GRADIENTS = 10
"""For each draw, with warm-up, until a pilot has measured them."""

SPENT_MULTIPLE = 20
"""Chains give way to an engine that costs at most so many times what they have spent already."""

TUNING_SHARE = 0.5
"""Of the work that a contender is allowed: what it may spend on learning that it needs more."""

CHEAP_MESH, DEAR_MESH = 30_000, 300_000
"""The work of one gradient, for a fit in a minute or in ten. Only a bound is worth the second."""

# The grid.

ASSUMED_ORDER = 1.5
"""Of a grid's bias in its step. It is two for smooth coefficients, and one at a kink or a bound."""

PRECISE_CHECK = 0.02
"""A Monte Carlo error of the bias that is too small to change a decision about the tolerance."""

HOPELESS_GUIDE = 1e3
"""A variance of log weights, past which guided paths say nothing of the posterior."""

MOST_STEPS, MOST_CELLS, MOST_REFINEMENTS = 40_000, 512, 4
"""With more, a fit would pass `MOST_WORK`. A long table may always have 8 steps an interval."""

MOST_STEPS_A_GAP = 256
"""An error that is left by so many does not come from the step's length."""

MOST_SKEWED_STATES = 16
"""A guided step's skewness costs the cube of the states. With more, the grid is finer instead."""

LONG_TABLE = 1000
"""Rows, past which they are likely to be close together, and begin with half the steps."""

MOST_GRID_ROUNDS = 8
"""Of draws that compare two of the particles' grids. They then cost half as much as the fit."""

# The particle engine.

MOST_PROPOSED_PARAMETERS = 16
"""With more, an independent proposal is seldom accepted, and the engine does not contend."""

FIRST_PARTICLES = 128
"""Fewer would cost little less, as each call of a kernel has its overhead."""

FILTER_VARIANCE = 0.5
"""Of a log likelihood. Independence sampling does best between this and twice this."""

ADAPTED_SHARE = 0.7
"""Of the particles, whose effects are drawn near their posterior. The rest bound the weights."""

MOST_POLISHING_ROUNDS = 6
"""Of draws that improve a proposal. They then cost a third as much as the fit."""

# The length of the chains.

DRAW_WORTH = 0.3
"""In independent draws. Then 4,000 keep R-hat under 1.01 by a margin."""

MOST_THINNING, LONGEST_THINNING = 12, 100
"""That a short pilot may ask for; and that a whole run may, before it is given up."""

MOST_LEAPS = 96
"""In a trajectory. A posterior that needs more has a funnel, which no length crosses."""

CHEAP_DRAW, DEAR_DRAW = 40_000, 500_000
"""Work. Below the first, thinning to be safe is hardly felt; above the second, a long pilot is."""

LEAST_REACH = 0.05
"""Of a move, in s.d. A random walk of such steps needs 400 for one independent draw."""

HOPELESS_R_HAT = 1.5
"""Chains this far apart share no mass, and a few times the draws would not join them."""

FEWEST_DRAWS = 20
"""For each chain, of a run that is cut short: enough to summarise."""
