"""The numbers that trade a grown controller's size, quality and design time.

A batch size, or a margin of the proof, stays beside its code.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    """The defaults are those of a nominal plant in vertex form."""

    # --- The budget.
    # The most facets, if the user sets none. Four states reach this in about half a minute.
    facets: int = 100_000
    # With one or two states and facets for fewer points, the Bellman refinement spends them better.
    fewest_points: int = 400
    # The budget counts as spent from this share on.
    spent: float = 0.97

    # --- The seed. The limits are at least this multiple of what the gain takes from its first
    # points.
    seed_headroom: float = 1.1
    # Those reach at most this share of the region.
    seed_of_region: float = 1.0
    # Its trajectories end once they are within this share of those first points.
    seed_depth: float = 0.5
    # No value of it may exceed so many times the optimal cost. It is thinner with more states.
    loosest_seed: float = 100.0
    loosest_seed_a_state: float = 12.0
    # Its simplices go by the optimal costs at first, and are found with the true values so often.
    seed_revisions: int = 4

    # --- A round.
    # It adds this share of the points, or the least number. More would crowd the same places.
    growth: float = 0.5
    least_growth: int = 400
    # The least is no more than this share of the budget, since early points lie near the set-point.
    least_of_budget: float = 1 / 30
    most_rounds: int = 60
    # The points expected of a root before any is known.
    first_points_a_root: float = 5.0
    # Of these, each kind of finding gets at least this share.
    least_share: float = 0.12
    # Whether the values are evaluated again after each round, which locates every point.
    revalues: bool = False
    # The share of each stage cost to which they are.
    accuracy: float = 1e-3
    # A stage cost counts as at least this share of the usual one, so that M falls everywhere.
    least_charge: float = 1e-3
    # Points that are dropped or shrunk have their successors found again, so often.
    attempts: int = 8

    # --- The audit.
    # Samples for each root that is wanted, within the least and the most for one finding.
    samples_a_root: int = 3
    least_samples: int = 150
    most_samples: int = 100_000
    # Probes lie beyond the boundary by at least this share. A nearer gap is not worth a root.
    nearest_probe: float = 0.01
    # The hull of points on a box's surface holds ever less of it as the states grow in number. So
    # they may lie beyond the region by this share for each state.
    overshoot: float = 0.0125
    # What the share of missed states weighs, and M's relative excess, beside the regret.
    missed_weight: float = 1.0
    excess_weight: float = 0.0
    # Up to so many points, M's largest excess is sought too. It falls slowly, so with more it
    # would crowd out the other findings.
    tight_points: int = 0
    # For that M is sampled this share inside the boundary, and once in so many times at a corner.
    edge_inset: float = 1e-3
    corner_every: int = 4
    # This share of the closed loops starts anywhere in the region. The others start nearer and
    # nearer to the set-point, down to where LQR holds or to the least depth, whichever is less.
    at_full_size: float = 0.25
    least_depth: float = 0.02
    # The regret is the mean in the worst of this many bands of depth.
    bands: int = 4
    # The audit looks only near the hull, so below this coverage it may overlook much.
    trusted_coverage: float = 0.8

    # --- Stopping.
    # Growth stops when the weighted findings add up to less than this.
    tolerance: float = 0.01
    # That goal rises with the number of points to this power, since each halving costs ever more,
    tolerance_power: float = 0.0
    # and with the cube of the work: it has doubled at so many multiplications for a usual budget.
    doubling_work: float = 1.44e10
    # Growth also stops if so many rounds have not lowered the sum to the share `progress`.
    patience: int = 60
    progress: float = 0.85

    # Whether plans keep LQR's own gain, although the clearance scales their plant. M's quadratic
    # needs that: under any other gain each point of the core has a departure to pay for.
    keeps_gain: bool = False

    # --- Trajectories. One ends where M is at most this share above the optimal cost:
    # if it is to widen the domain, to lower the regret, or to lower M. The law needs no tight M.
    widening_slack: float = 2.0
    lowering_slack: float = 0.4
    tightening_slack: float = 0.02
    # One that has not ended after so many links is dropped.
    most_links: int = 400
    # A start's own is followed for far longer, and ends where M is this tight.
    start_links: int = 10_000
    start_slack: float = 0.2
    # It begins this share farther out. A start on the boundary is lost by any change of the plant.
    start_room: float = 0.0
    # A new boundary point gives up one of these shares of its reach, to save its whole cost.
    reach_per_cost: tuple[float, ...] = (0.03, 0.003)
    # A skip along a straight line may miss the trajectory by this share of the state's size,
    skip_error: float = 0.03
    # cover this share of it,
    skip_length: float = 0.5
    # and add this share of its stage costs to the value.
    skip_loss: float = 0.2
    # A shorter skip saves less than its extra program costs.
    shortest_skip: float = 1.5
    # After a failed skip, the longest one allowed grows back by this factor each step.
    skip_recovery: float = 1.2

    # --- Trees.
    # A branch ends where the hull is at most this share above its cost, for each state.
    slack_a_state: float = 0.075
    # A new point lies this share of the gain's rate of decay beyond the state that it is to hold,
    # so that it holds its neighbours too. More than the longest push would blur the law.
    push: float = 0.25
    longest_push: float = 0.04
    # Where they can, inputs keep the successors this share inside the outer bound. A state that
    # near is pushed right onto it, so that a flat side of the hull takes few points.
    depth: float = 0.03
    # Over all the steps in which the limits bind, the pushes add up to about this share.
    saturated_push: float = 0.4
    # The cuts look after the far future, so a plan of one input looks only so many steps ahead.
    horizon: int = 64
    # The costliest states are taken first, since their points may hold the others: those down to
    # this share of the highest cost, and at least the successors of so many points.
    costliest_share: float = 0.7
    least_parents: int = 48
    # Of missed states this near to each other, for their size, one waits for the other's point.
    neighbouring: float = 0.25
    # A state also waits unless it is outside by this share of what the farthest is.
    far_outside: float = 0.3
    # From this share of the budget on, or once trees stray, only missed states get points.
    nearly_spent: float = 0.9
    # A branch has strayed at this multiple of the highest cost so far, and of the region.
    stray_cost: float = 4.0
    stray_reach: float = 2.0
    # Shrinking the points mends a breach of the cuts by up to this share at little cost.
    most_breach: float = 0.015
    # A worse one is repaired with tighter cuts, at most so often.
    most_repairs: int = 100
    # Trees whose typical point must shrink by more than this were not near to closing.
    most_shrinking: float = 1.15
    # After each round whose trees did not close, new roots are this much nearer to the set-point.
    retreat: float = 0.8
    # Growth ends after so many such rounds.
    most_failures: int = 3
    # After each round the successors are found again so often,
    relocations: int = 2
    # and each time the worst cases are chosen so often.
    revisions: int = 6
    # Until the last round, the values go by the cases whose successors cost the gain most: so many.
    priced_cases: int = 4

    # --- The outer bound of trees. It contracts by a margin, so that they close: at most by this.
    widest_margin: float = 0.006
    # That may cost this share of the volume with one state, twice that for each more, up to a most.
    least_loss: float = 0.006
    usual_loss: float = 0.045
    # The share grows with the cases times the steps to settle, from this product, up to a factor.
    usual_branching: float = 600
    most_loss_factor: float = 5.0
    # The volume is measured on so many draws of a survey.
    draws: int = 3
    # The margin narrows by this factor at a time, down to this share of the gain's rate of decay.
    narrowing: float = 2.5
    narrowest_margin: float = 0.005
    # It widens by this factor if trees stay open.
    widening: float = 2.0
    # Covering a boundary takes about this many points, over the margin to the power (nx - 1) / 2.
    covering_points: float = 6.0
    # Cuts are tightened from states within this share of them; for roots, at most so often.
    near_cuts: float = 0.1
    root_checks: int = 4
    # Trees stay within this multiple of what so many nominal plans from the region reach.
    window: float = 3.0
    window_plans: int = 32


POINTS = Settings()
# Facets come with few states, where points are cheap and M can be tight. A state that is missed has
# no guarantee at all, so it weighs more.
FACETS = Settings(
    spent=0.93,
    growth=0.3,
    least_growth=24,
    revalues=True,
    nearest_probe=2e-4,
    overshoot=0.0,
    missed_weight=3.0,
    excess_weight=0.05,
    tight_points=800,
    tolerance=0.002,
    tolerance_power=0.3,
    widening_slack=0.2,
    lowering_slack=0.2,
)
# Late trees are short, so a nearer gap is worth one, and a round would ask for too many samples.
TREES = Settings(
    facets=150_000,
    fewest_points=1000,
    seed_headroom=2.0,
    seed_of_region=0.1,
    most_samples=600,
    nearest_probe=0.004,
    tolerance=0.015,
    patience=3,
)


class Thinning(NamedTuple):
    """How a growth that has passed its budget is thinned back to it."""

    # --- The course. Growth goes on to these multiples of the budget and of its seed,
    overgrowth: int = 8
    of_seed: int = 4
    # or to this multiple if it then has so many points, which are slow to thin, and this coverage,
    ample: int = 4
    ample_points: int = 1500
    ample_coverage: float = 0.98
    # but never past this multiple of the budget,
    ceiling: int = 16
    # and only if the budget is below this share of the default one.
    of_usual: float = 0.9
    # The core is kept whole if it takes at most this share of the budget. There a step is quickest.
    for_core: float = 0.1
    # A round removes this share of the points, and twice that above this multiple of the budget.
    removed: float = 0.05
    far_above: float = 3.0
    # At these multiples of the budget come descents of so many steps. Among more points a step
    # is longer than their spacing, and does harm.
    descents: tuple[tuple[float, int], ...] = ((2.0, 50), (1.55, 50), (1.25, 50), (1.0, 120))
    # One is left out unless removals have added this much to the loss since the last,
    worth_a_descent: float = 0.005
    # or if the descents' searches would take more multiplications than this.
    work: float = 4.5e10
    # In a step, each sample and each successor takes about so many rounds of searches.
    rounds_a_sample: float = 4.0

    # --- The loss. The log of the coverage has this weight beside the mean of log M.
    coverage_weight: float = 0.7
    # A missed state has no guarantee, so in a descent the weight rises by this times the missed
    # share, up to a limit.
    weight_per_miss: float = 10.0
    largest_coverage_weight: float = 1.3
    # A start has this weight where the boundary is within this share of it.
    start_weight: float = 1.0
    start_room: float = 0.02
    # This share of the states lies anywhere in the hull, and the others ever deeper in it.
    at_full_size: float = 0.5
    # They are on rays from a stock of so many. Two sets of points are compared on so many.
    rays: int = 4096
    compared: int = 2048
    # This share of them is drawn anew for each step, and this for each round of removals.
    renewed: float = 0.125
    renewed_to_remove: float = 0.25

    # --- The factors. Conditions this near to binding share the derivative.
    softness: float = 0.003
    # The simplices are found anew if a factor changes by more than this, at most so often.
    shrink_accuracy: float = 0.03
    shrink_rounds: int = 20
    # A point may lie this factor beyond a limit, and shrink to this share, and still come back.
    outside: float = 1.02
    least_floor: float = 0.7

    # --- A descent. A step moves a point by up to this share, from so many steps on.
    rate: float = 0.005
    warm_up: int = 5
    # Points that follow another plant or loss have farther to go than after a removal.
    tuning_rate: float = 0.0075
    # A step that is undone halves the rate, and each other one raises it by this factor.
    recovery: float = 1.2
    # It is measured in the hull's round frame, and with these weights by the inputs' range and M.
    input_metric: float = 0.1
    cost_metric: float = 0.2
    # Adam's moments keep these shares. A gradient is cut to this multiple of its usual size.
    momentum: float = 0.9
    square_memory: float = 0.95
    largest_spike: float = 1.5
    # A point hardly moves if its gradient is below this, over the number of points.
    least_spread: float = 0.01
    # It stays if M's excess there is below this share of the quadratic,
    core: float = 1e-3
    # or if a start was lost whose gauge has this derivative in its factor.
    needed: float = 0.01

    # --- Removals. They are chosen among this multiple of their number.
    candidates: int = 3
    # A successor this near to the boundary counts as on it, since a removal may bring it there.
    reach: float = 0.02
    # From one round to the next, a point's adjoints and its measured worth keep these shares.
    adjoint_memory: float = 0.5
    measure_memory: float = 0.9
    # A batch is undone if the loss rises by this multiple of its worth, and this much more.
    surprise: float = 2.0
    least_surprise: float = 0.01
    # A point that cannot be spared at all counts as worth this much.
    largest_measure: float = 1000.0
    # Thinning gives up when so many trials in a row are undone.
    most_failures: int = 40


THINNING = Thinning()
