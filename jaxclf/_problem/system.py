"""The constrained, possibly uncertain, linear plant."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import expm

from .._base import tolerances
from .._base.arguments import as_array, as_matrix, as_number, as_rows, as_vector, require_type
from .._base.arrays import Numeric, constant, namespace
from .._base.record import Record, checksum, freeze, has_checksum, is_traced, replace
from .._geometry.convex_set import ConvexSet, on_host
from .._geometry.halfspaces import Halfspaces, is_axis_aligned
from .._geometry.polytope import Polytope, is_unlisted
from .._geometry.transforms import inner_polytope, outer_polytope, with_fresh_polytopes
from .equilibrium import Equilibrium, find_equilibrium, listed, traced_equilibrium

# The fields that limit x, u and both together.
LIMIT_NAMES = ("state_set", "input_set", "joint_set")
SET_NAMES = (*LIMIT_NAMES, "disturbance")


class Models(NamedTuple):
    """The vertices of the uncertainty's matrix polytope."""

    A: Float[Numeric, "models nx nx"]
    B: Float[Numeric, "models nx nu"]
    w: Float[Numeric, "models nx"]

    @property
    def size(self) -> int:
        return len(self.A)

    @property
    def steps(self) -> Float[Numeric, "models nx nx+nu"]:
        """The maps from (x, u) to the successor."""
        return namespace(self).concatenate([self.A, self.B], axis=2)

    def loops(self, gain: Float[Numeric, "nu nx"]) -> Float[Numeric, "models nx nx"]:
        return self.A + self.B @ gain

    def drifts(
        self, x: Float[Numeric, "k nx"], u: Float[Numeric, "k nu"]
    ) -> Float[Numeric, "models k nx"]:
        """A x + B u for each model."""
        return x @ self.A.mT + u @ self.B.mT

    def successors(
        self, x: Float[Numeric, "k nx"], u: Float[Numeric, "k nu"]
    ) -> Float[Numeric, "models k nx"]:
        return self.drifts(x, u) + self.w[:, None]

    def distinct(self) -> "Models":
        """Each once, in their order."""
        rows = np.c_[self.steps.reshape(self.size, -1), self.w]
        first = np.sort(np.unique(rows, axis=0, return_index=True)[1])
        return Models(*(part[first] for part in self))


class GivenModels(NamedTuple):
    models: Models
    # Of the nominal model that they were given with.
    checksum: Float[Numeric, ""]


def checked_models(models: Any, A: np.ndarray, B: np.ndarray) -> GivenModels | None:
    try:
        given = [tuple(model) for model in models]
    except TypeError:
        given = []
    if not given or any(len(model) not in (2, 3) for model in given):
        raise ValueError("models must be a non-empty list of (A, B) or (A, B, w), or None.")
    checked = [
        (
            as_matrix(own_A, f"A of models[{k}]", A.shape, traceable=True),
            as_matrix(own_B, f"B of models[{k}]", B.shape, traceable=True),
            as_vector(w[0] if w else np.zeros(len(A)), f"w of models[{k}]", len(A), traceable=True),
        )
        for k, (own_A, own_B, *w) in enumerate(given)
    ]
    xp = namespace(checked)
    stacked = Models(*(freeze(xp.array(part)) for part in zip(*checked, strict=True)))
    if is_traced(stacked, A, B):
        return GivenModels(stacked, checksum(constant((A, B))))
    nominal = np.array_equal(stacked.steps, [np.c_[A, B]]) and not stacked.w.any()
    return None if nominal else GivenModels(stacked, checksum((A, B)))


def _cube(interval: Polytope, dimension: int) -> Polytope:
    if is_traced(interval):
        rows = jnp.kron(interval.H, jnp.eye(dimension))
        return Polytope(rows, jnp.repeat(interval.h, dimension))
    lower = max((-interval.h)[interval.H[:, 0] < 0], default=-np.inf)
    upper = min(interval.h[interval.H[:, 0] > 0], default=np.inf)
    return interval if interval.is_empty else Polytope.box([lower] * dimension, upper)


def checked_set(
    region: Any, name: str, dimension: int, what: str, repeat_scalar: bool = True
) -> ConvexSet:
    """A non-empty set of this dimension. With `repeat_scalar`, an interval becomes a cube."""
    require_type(region, name, ConvexSet, "use jaxclf.Polytope.box(lower, upper), for example")
    region = with_fresh_polytopes(region)
    if isinstance(region, Polytope) and region.dimension == 1 < dimension and repeat_scalar:
        region = _cube(region, dimension)
    if region.dimension != dimension:
        raise ValueError(
            f"{name} has dimension {region.dimension}, but the plant has {dimension} {what}; "
            "give it one coordinate for each."
        )
    if isinstance(region, Polytope) and not is_traced(region) and region.is_empty:
        raise ValueError(f"{name} is empty; check its inequalities.")
    return region


def require_bounded_set(region: ConvexSet, name: str) -> None:
    if isinstance(region, Polytope) and not region.is_bounded:
        raise ValueError(f"{name} is unbounded; give it finite bounds.")


def checked_disturbance(disturbance: Any, nx: int) -> ConvexSet:
    disturbance = checked_set(disturbance, "disturbance", nx, "states", False)
    if is_traced(disturbance):
        return disturbance
    require_bounded_set(disturbance, "disturbance")
    is_polytope = isinstance(disturbance, Polytope)
    if is_polytope and is_unlisted(disturbance) and not is_axis_aligned(disturbance.H):
        raise ValueError(
            f"disturbance has {nx} dimensions, too many to find its vertices; build it with "
            "Polytope.box or Polytope.from_vertices."
        )
    if on_host(disturbance.excess, np.zeros(nx)) > tolerances.INCIDENCE:
        raise ValueError("disturbance does not contain the origin; widen it so that it holds 0.")
    return disturbance


class Limit(NamedTuple):
    """A set of limits, the name of its argument, and what must lie in it."""

    name: str
    region: ConvexSet
    points: Numeric


class Steered(NamedTuple):
    """Some states, each with its input."""

    states: Float[np.ndarray, "k nx"]
    inputs: Float[np.ndarray, "k nu"]


class System(Record):
    """The plant x⁺ = A x + B u + offset + w, with x in `state_set` and u in `input_set`.

    For a `SynthesisLayer` it may be built from traced values. Only their shapes are checked then.

    Args:
        A, B: the nominal model. A flat `B` is one input.
        state_set, input_set: convex sets, or None for no limit.
        models: the vertices `(A, B)` of a matrix polytope, or `(A, B, w)` of a joint one. At each
            step the true model is anywhere in their hull. Guarantees cover that hull, so the
            nominal model should lie in it.
        disturbance: a bounded set of additive w that holds 0.
        joint_set: a convex set for (x, u) together, as for limits on y = C x + D u.
        setpoint, setpoint_input: the equilibrium to steer to; the origin by default. Either is
            found from the other, and rounded digits are made exact. The cost is charged on the
            distance from it, and everything else stays in your own coordinates.
        offset: a known constant that every model adds at each step, as gravity or an operating
            point does. Without it, a w that all `models` share is taken as the offset if the
            stated set-point is at rest under that w.
    """

    A: Float[Numeric, "nx nx"]
    B: Float[Numeric, "nx nu"]
    state_set: ConvexSet
    input_set: ConvexSet
    disturbance: ConvexSet | None
    joint_set: ConvexSet | None
    setpoint: Float[Numeric, " nx"]
    setpoint_input: Float[Numeric, " nu"]
    offset: Float[Numeric, " nx"]
    # None if the nominal model is the only one.
    internal: GivenModels | None

    def __init__(
        self,
        A: Any,
        B: Any,
        state_set: ConvexSet | None = None,
        input_set: ConvexSet | None = None,
        models: Sequence[Sequence[Any]] | None = None,
        disturbance: ConvexSet | None = None,
        *,
        joint_set: ConvexSet | None = None,
        setpoint: Any = None,
        setpoint_input: Any = None,
        offset: Any = None,
    ) -> None:
        A = as_array(A, "A", traceable=True)
        A = A.reshape(1, 1) if A.size == 1 else A
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise ValueError(f"A must be a square matrix, got shape {A.shape}.")
        nx = len(A)
        B = as_rows(B, "B", traceable=True)
        B = B.T if nx == 1 and B.shape[1] == 1 else B
        if len(B) != nx or not B.size:
            raise ValueError(f"B must have {nx} rows, as A has, and a column an input: {B.shape}.")
        nu = B.shape[1]
        if nx > tolerances.MAX_STATES or nu > tolerances.MAX_INPUTS:
            raise ValueError(
                f"A and B have {nx} states and {nu} inputs, over the limit of "
                f"{tolerances.MAX_STATES} states and {tolerances.MAX_INPUTS} inputs. Reduce the "
                "model."
            )
        self.A = A
        self.B = B
        everything = Polytope.box(None, None)
        state_set = everything if state_set is None else state_set
        input_set = everything if input_set is None else input_set
        self.state_set = checked_set(state_set, "state_set", nx, "states")
        self.input_set = checked_set(input_set, "input_set", nu, "inputs")
        if joint_set is not None:
            joint_set = checked_set(joint_set, "joint_set", nx + nu, "states and inputs", False)
        self.joint_set = joint_set
        self.disturbance = None if disturbance is None else checked_disturbance(disturbance, nx)
        self.internal = None if models is None else checked_models(models, A, B)
        if setpoint is not None:
            setpoint = as_vector(setpoint, "setpoint", nx, traceable=True)
        if setpoint_input is not None:
            setpoint_input = as_vector(setpoint_input, "setpoint_input", nu, traceable=True)
        stated = Equilibrium(setpoint, setpoint_input)
        constant_term = np.zeros(nx) if offset is None else offset
        self.offset = as_vector(constant_term, "offset", nx, traceable=True)
        sets = self.state_set, self.input_set, joint_set
        if is_traced(A, B, sets, stated, self.offset):
            self.setpoint, self.setpoint_input = traced_equilibrium(A, B, self.offset, *stated)
            return
        if offset is None and (shared := _offset_in_models(self, stated)) is not None:
            self.offset = shared
            self.internal = checked_models([model[:2] for model in self.models], A, B)
        self.setpoint, self.setpoint_input = _checked_equilibrium(self, self.offset, stated)

    @classmethod
    def from_statespace(
        cls,
        plant: Any,
        state_set: ConvexSet | None = None,
        input_set: ConvexSet | None = None,
        *,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
        joint_set: ConvexSet | None = None,
        setpoint: Any = None,
        setpoint_input: Any = None,
        offset: Any = None,
    ) -> "System":
        """A system from a python-control `StateSpace`. The controller reads the whole state.

        A continuous plant needs the sampling time `dt`, and gets a zero-order hold. Its `offset`
        is then a term of the derivative, and is sampled with it.
        """
        if not all(hasattr(plant, name) for name in ("A", "B", "isctime", "sample")):
            raise ValueError("plant must be a control.StateSpace; convert it with control.ss.")
        if plant.dt is None:
            raise ValueError(
                "plant has dt=None, which leaves open whether it is continuous or discrete. Build "
                "it with dt=0 if it is continuous, or with its sampling time."
            )
        # True is python-control's word for a discrete plant with no stated sampling time.
        dt = None if dt is None or dt is True or dt is np.True_ else as_number(dt, "dt")
        if dt is not None and not dt > 0:
            raise ValueError(f"dt must be a positive sampling time, got {dt}.")
        if plant.isctime():
            if dt is None:
                raise ValueError("plant is not discrete; pass its sampling time as dt, a number.")
            offset = None if offset is None else _sampled_offset(plant.A, offset, dt)
            plant = plant.sample(dt, method="zoh")
        elif dt is not None and plant.dt is not True and not np.isclose(plant.dt, dt, atol=0):
            raise ValueError(f"dt is {dt}, but plant is sampled at {plant.dt}; leave dt out.")
        return cls(
            plant.A,
            plant.B,
            state_set,
            input_set,
            disturbance=disturbance,
            joint_set=joint_set,
            setpoint=setpoint,
            setpoint_input=setpoint_input,
            offset=offset,
        )

    @property
    def nx(self) -> int:
        """The number of states."""
        return self.B.shape[0]

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def models(self) -> list[tuple[Numeric, ...]]:
        """The vertices (A, B), or (A, B, w) if joint; the nominal model if none were given."""
        models = models_of(self)
        parts = models if np.any(models.w) else (models.A, models.B)
        return list(zip(*parts, strict=True))

    def __repr__(self) -> str:
        extras = "" if self.internal is None else f", models={models_of(self).size}"
        extras += f", disturbance={self.disturbance!r}" if self.disturbance is not None else ""
        if isinstance(rest := self.setpoint, np.ndarray) and rest.ndim == 1 and rest.any():
            extras += f", setpoint={listed(rest)}"
        return f"System(nx={self.nx}, nu={self.nu}{extras})"


def _sampled_offset(A: np.ndarray, offset: Any, dt: float) -> Float[np.ndarray, " nx"]:
    rates = np.c_[A, as_vector(offset, "offset", len(A))]
    return expm(dt * np.pad(rates, ((0, 1), (0, 0))))[:-1, -1]


def models_of(system: System) -> Models:
    """The models that the guarantees cover."""
    if system.internal is not None:
        return system.internal.models
    return Models(system.A[None], system.B[None], 0 * system.offset[None])


def rest_of(system: System) -> Float[Numeric, " nx+nu"]:
    """The set-point and its input."""
    parts = system.setpoint, system.setpoint_input
    return namespace(parts).concatenate(parts)


def with_models(system: System, models: Models) -> System:
    """With these in place of the models that it was given, if it was given any."""
    given = system.internal
    return replace(system, internal=given and given._replace(models=models))


def faults(system: System) -> dict[str, Bool[Numeric, ""]]:
    """What may no longer fit after a field has been replaced, and whether it is so."""
    xp = namespace(system)
    step = xp.concatenate([system.A, system.B], axis=1)
    rest = rest_of(system)
    terms = xp.abs(step) @ xp.abs(rest) + xp.abs(system.setpoint) + xp.abs(system.offset)
    drift = xp.abs(step @ rest + system.offset - system.setpoint)
    at_rest = (drift <= tolerances.COINCIDENT * (terms + tolerances.FLAT * terms.max())).all()
    given = system.internal
    same_model = np.True_ if given is None else has_checksum((system.A, system.B), given.checksum)
    return {
        "system's A or B was replaced, but its models were not": ~same_model,
        "system's setpoint is no longer an equilibrium, or its A or B is not finite": ~at_rest,
    }


def inconsistency(system: System) -> str | None:
    """The first fault of a system on the host."""
    return next((fault for fault, found in faults(system).items() if found), None)


def limit_selectors(system: System) -> list[Limit]:
    """Each set of limits, with the matrix that picks its share of (x, u)."""
    return limited(system, *np.split(np.eye(system.nx + system.nu), [system.nx], axis=1))


def limit_rows(
    system: System, as_polytope: Callable = inner_polytope, chosen: list[Limit] | None = None
) -> Halfspaces:
    """The `limit_selectors`, or those chosen, on (x, u). Curved sets become `as_polytope`."""
    rows = [np.zeros((0, system.nx + system.nu))]
    bounds = [np.zeros(0)]
    for _, region, selector in limit_selectors(system) if chosen is None else chosen:
        polytope = as_polytope(region)
        # A matrix product would be rounded on an accelerator.
        rows.append((polytope.H[:, None] * selector).sum(2))
        bounds.append(polytope.h)
    xp = namespace(rows, bounds)
    return Halfspaces(xp.concatenate(rows), xp.concatenate(bounds))


def limited(system: System, x: Numeric, u: Numeric) -> list[Limit]:
    """Each set of limits, the state's first, and its share of x and u."""
    limits = [Limit("state_set", system.state_set, x), Limit("input_set", system.input_set, u)]
    if system.joint_set is not None:
        both = namespace(x, u).concatenate([x, u], axis=-1)
        limits.append(Limit("joint_set", system.joint_set, both))
    return limits


def limit_excesses(system: System, x: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
    """On the host, by the name of each set."""
    return {name: on_host(region.excess, share) for name, region, share in limited(system, x, u)}


def _offset_in_models(system: System, stated: Equilibrium) -> Float[np.ndarray, " nx"] | None:
    """The w that all models share, if the plant can rest at the stated set-point under it."""
    given = system.internal
    if given is None or is_traced(given) or all(part is None for part in stated):
        return None
    shared = given.models.w[0]
    if not shared.any() or (given.models.w != shared).any():
        return None
    try:
        _checked_equilibrium(system, shared, stated)
    except ValueError:
        # It is a disturbance then, and the set-point is the nominal model's.
        return None
    return shared


def _checked_equilibrium(system: System, offset: np.ndarray, stated: Equilibrium) -> Equilibrium:
    limits = limit_rows(system, outer_polytope)
    rest = find_equilibrium(system.A, system.B, offset, *stated, limits)
    for name, excess in limit_excesses(system, *rest).items():
        if excess <= tolerances.INCIDENCE:
            continue
        if not (rest.state.any() or rest.input.any()):
            raise ValueError(
                f"{name} does not contain the origin; widen it, or pass the equilibrium to steer "
                "to as setpoint."
            )
        raise ValueError(
            f"{name} does not contain the equilibrium setpoint={listed(rest.state)}, "
            f"setpoint_input={listed(rest.input)}; widen it, or move setpoint."
        )
    return Equilibrium(freeze(rest.state), freeze(rest.input))
