"""What can be tuned in the growth."""

from typing import NamedTuple


class Settings(NamedTuple):
    """The defaults are those of a nominal plant in vertex form."""

    # --- The budget.
    # The most facets, if the user sets none. Four states reach this in about half a minute.
    facets: int = 100_000
    # With facets for fewer points than this, the Bellman refinement spends them better.
    fewest_points: int = 400
    # The budget counts as spent from this share on.
    spent: float = 0.97

    # --- The seed. From its first points the gain takes at most this share of the limits,
    seed_of_limits: float = 1 / 1.1
    # and they reach this share of the region.
    seed_of_region: float = 1.0

    # --- A round.
    # It adds this share of the points, or the least number. More would crowd the same places.
    growth: float = 0.5
    least_growth: int = 400
    # The least is no more than this share of the budget, since early points lie near the set-point.
    least_of_budget: float = 1 / 30
    most_rounds: int = 60
    # Of these, each kind of finding gets at least this share.
    least_share: float = 0.12
    # Whether the values are evaluated again after each round, which locates every point.
    revalues: bool = False
    # The share of each stage cost to which they are.
    accuracy: float = 1e-3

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

    # --- Trajectories. One ends where M is at most this share above the optimal cost:
    # if it is to widen the domain, to lower the regret, or to lower M. The law needs no tight M.
    widening_slack: float = 2.0
    lowering_slack: float = 0.4
    tightening_slack: float = 0.02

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
    # The outer bound contracts by a margin, so that trees close. It is at most this,
    widest_margin: float = 0.006
    # and may cost this share of the volume with one state, twice that for each more, up to a most.
    least_loss: float = 0.006
    usual_loss: float = 0.045
    # Growth ends after so many rounds whose trees did not close.
    most_failures: int = 3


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
    seed_of_limits=0.5,
    seed_of_region=0.1,
    most_samples=600,
    nearest_probe=0.004,
    tolerance=0.015,
    patience=3,
)
