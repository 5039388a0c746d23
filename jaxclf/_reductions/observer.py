"""A noisy sensor, reduced to a disturbance on the plant that an observer's estimate obeys."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag, solve_discrete_are

from .._base import tolerances
from .._base.arguments import as_array, as_call_vector, as_matrix
from .._base.arrays import Numeric, full_precision
from .._base.messages import SynthesisError
from .._base.record import Record, assemble, cast, freeze, replace, require_concrete, to_host
from .._geometry.convex_set import ConvexSet
from .._geometry.polytope import Polytope, is_unlisted
from .._geometry.transforms import extent, inner_polytope, with_fresh_polytopes
from .._invariance.gains import spectral_radius, stuck_radius
from .._problem.equilibrium import listed
from .._problem.limits import natural_sizes
from .._problem.problem import checked_system
from .._problem.system import System, checked_set, models_of, require_bounded_set, rest_of
from .._problem.units import centred_system
from .estimation_error import Sensing, error_reach, horizon_of, innovation_reach

# Kalman's gain is for noise that has at least this share of its largest part in every direction.
# Otherwise it would never correct a mode that no noise drives.
_LEAST_NOISE = 1e-2


class Observer(Record):
    """An estimate of x from y = C x + v, and the plant `observer.system` that the estimate obeys.

    Design for `observer.system`, and give the controller the estimate. From an estimate in the
    domain, and an error x - estimate within `initial_error`, the true state then keeps its limits
    for all noise in the sets. It is a pytree, and runs under `jit`, `vmap` and `grad`.

    Args:
        system: the true plant, with one model.
        sensor: C, with a row for each measurement.
        noise: a bounded set of v, or None for exact measurements.
        gain: L, in estimate = p + L (y - C p) for the prediction p. The default is Kalman's, for
            the covariances of the sets' corners.
        initial_error: a bounded set for the first error. By default there is none.

    Attributes:
        plant: the true plant.
        system: the same model, with the limits less the error's reach, and the corrections as its
            disturbance.

    Raises:
        ValueError: an argument is wrong, or `gain` does not make the error decay.
        SynthesisError: the sensor misses a mode that does not decay, or the error fills a limit.
    """

    plant: System
    sensor: Float[Numeric, "ny nx"]
    noise: ConvexSet | None
    gain: Float[Numeric, "nx ny"]
    initial_error: ConvexSet | None
    system: System

    def __init__(
        self,
        system: System,
        sensor: Any,
        noise: ConvexSet | None = None,
        gain: Any = None,
        initial_error: ConvexSet | None = None,
    ) -> None:
        sensing = checked_sensing(system, sensor, noise, gain, initial_error)
        self.plant, self.sensor, self.noise, self.gain, self.initial_error = sensing
        self.system = _estimate_system(sensing)

    @full_precision
    def __call__(
        self,
        estimate: Float[Any, " nx"],
        u: Float[Any, " nu"],
        y: Float[Any, " ny"],
        known: Float[Any, " nx"] | None = None,
    ) -> Float[Array, " nx"]:
        """The next estimate, where y is measured after u has acted.

        `known` is any further term of x⁺ that is known, such as a tracker's E d.
        """
        nx, nu = self.plant.B.shape
        estimate = as_call_vector(estimate, "estimate", nx)
        u = as_call_vector(u, "u", nu).astype(estimate.dtype)
        y = as_call_vector(y, "y", len(self.sensor)).astype(estimate.dtype)
        own = cast(self, estimate.dtype)
        prediction = own.plant.A @ estimate + own.plant.B @ u + own.plant.offset
        if known is not None:
            prediction += as_call_vector(known, "known", nx).astype(estimate.dtype)
        return prediction + own.gain @ (y - own.sensor @ prediction)

    @property
    def error_bounds(self) -> Float[np.ndarray, "2 nx"]:
        """The least and the largest x - estimate, in each coordinate."""
        axes = np.eye(self.plant.nx)
        return error_reach(sensing_of(self), np.r_[-axes, axes]).reshape(2, -1) * [[-1], [1]]

    @property
    def limit_shares(self) -> dict[str, Float[np.ndarray, " m"]]:
        """How much of each limit's distance from the set-point the error takes.

        There is a number for each row of the plant's `state_set.H`, and of any `joint_set.H`. A
        curved set has the rows of a polytope inside it.
        """
        sensing = sensing_of(self)
        return {name: reach / room for name, (_, reach, room) in limits_and_errors(sensing).items()}

    def __repr__(self) -> str:
        nx, ny = self.gain.shape[-2:]
        return f"Observer(nx={nx}, sensors={ny})"


def sensing_of(observer: Observer) -> Sensing:
    """On the host."""
    require_concrete(observer, "observer")
    own = with_fresh_polytopes(to_host(observer))
    return Sensing(own.plant, own.sensor, own.noise, own.gain, own.initial_error)


def restored_observer(sensing: Sensing, system: System) -> Observer:
    """One that is not yet verified."""
    return assemble(Observer, **sensing._asdict(), system=system)


def _checked_bounded(region: Any, name: str, dimension: int, what: str) -> ConvexSet | None:
    if region is None:
        return None
    region = checked_set(to_host(region), name, dimension, what)
    require_bounded_set(region, name)
    return region


def has_one_model(plant: System) -> bool:
    return bool((models_of(plant).steps == np.c_[plant.A, plant.B]).all())


def checked_sensing(
    system: System, sensor: Any, noise: Any, gain: Any, initial_error: Any
) -> Sensing:
    plant = checked_system(system)
    if not has_one_model(plant):
        raise ValueError(
            "system has models that differ from its A and B, so the error would depend on the "
            "state and the input. Give it one model, and cover the others by its disturbance."
        )
    sensor = np.atleast_2d(as_array(sensor, "sensor"))
    if sensor.ndim != 2 or sensor.shape[1] != plant.nx or not len(sensor):
        raise ValueError(
            f"sensor must have a row of {plant.nx} entries for each y; got {sensor.shape}. After "
            "with_input_rate, it needs zeros for the added states."
        )
    noise = _checked_bounded(noise, "noise", len(sensor), "sensors")
    initial_error = _checked_bounded(initial_error, "initial_error", plant.nx, "states")
    sizes = natural_sizes(centred_system(plant))[: plant.nx]
    _require_detectable(plant, sensor, sizes)
    is_own = gain is not None
    if is_own:
        gain = as_matrix(gain, "gain", sensor.T.shape)
    else:
        gain = _kalman_gain(plant, sensor, noise, sizes)
    sensing = Sensing(plant, freeze(sensor), noise, freeze(gain), initial_error)
    if horizon_of(sensing.loop) is None:
        remedy = "Mind its sign, or leave it out" if is_own else "Pass a larger gain"
        raise ValueError(
            f"With this gain the error does not decay, or too slowly: (I - gain sensor) A has a "
            f"mode of modulus {spectral_radius(sensing.loop):.6g}. {remedy}."
        )
    return sensing


def _output_sizes(sensor: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, " ny"]:
    reach = np.abs(sensor) @ sizes
    return np.where(reach > 0, reach, 1.0)


def _require_detectable(plant: System, sensor: np.ndarray, sizes: np.ndarray) -> None:
    A = plant.A * sizes / sizes[:, None]
    C = sensor * sizes / _output_sizes(sensor, sizes)[:, None]
    if (radius := stuck_radius(A.T, C.T)) < tolerances.MARGINAL:
        return
    # The mode is the one of that modulus at which the rank test of Popov and Hautus fails.
    modes = np.linalg.eigvals(A)
    tests = [np.linalg.svd(np.r_[A - mode * np.eye(len(A)), C]) for mode in modes]
    worst = np.argmin([test.S[-1] for test in tests] + np.abs(np.abs(modes) - radius))
    state = np.abs(tests[worst].Vh[-1]).argmax()
    raise SynthesisError(
        f"The plant is not detectable: sensor does not see a mode of modulus {radius:.4g}, which "
        f"lies mostly in x[{state}]. Add a sensor for it, or remove it from the model."
    )


def _covariance(region: ConvexSet | None, dimension: int) -> Float[np.ndarray, "n n"]:
    """That of its corners, or of its box's if it has no list of them."""
    if region is None:
        return np.zeros((dimension, dimension))
    if not isinstance(region, Polytope) or is_unlisted(region):
        return np.diag(extent(region) ** 2)
    return region.vertices.T @ region.vertices / len(region.vertices)


def _kalman_gain(
    plant: System, sensor: np.ndarray, noise: ConvexSet | None, sizes: np.ndarray
) -> Float[np.ndarray, "nx ny"]:
    """The steady one, found in units of the states' sizes."""
    outputs = _output_sizes(sensor, sizes)
    A = plant.A * sizes / sizes[:, None]
    C = sensor * sizes / outputs[:, None]
    w = models_of(plant).w
    of_w = _covariance(plant.disturbance, plant.nx) + w.T @ w / len(w)
    both = np.asarray(block_diag(of_w, _covariance(noise, len(C))))
    both = both / np.outer(np.r_[sizes, outputs], np.r_[sizes, outputs])
    both = both / (both.max() or 1.0) + _LEAST_NOISE**2 * np.eye(len(both))
    of_w, of_v = both[: len(A), : len(A)], both[len(A) :, len(A) :]
    try:
        predicted = solve_discrete_are(A.T, C.T, of_w, of_v)
    except (np.linalg.LinAlgError, ValueError):
        raise SynthesisError(
            "Kalman's gain was not found, since sensor barely sees a mode. Pass a gain."
        ) from None
    gain = np.linalg.solve(C @ predicted @ C.T + of_v, C @ predicted).T
    # A state that is known without a sensor, as the previous input is, gets no correction.
    gain[np.abs(gain) < tolerances.NEGLIGIBLE * np.abs(gain).max()] = 0.0
    return gain * sizes[:, None] / outputs


class LimitAndError(NamedTuple):
    # The plant's own, or a polytope inside it.
    limit: Polytope
    # For each row, the error's reach along it, and its distance from the set-point.
    reach: Float[np.ndarray, " m"]
    room: Float[np.ndarray, " m"]


def limits_and_errors(sensing: Sensing) -> dict[str, LimitAndError]:
    """For each set that limits the state."""
    plant = sensing.plant
    rest = rest_of(plant)
    found = {}
    for name in ("state_set", "joint_set"):
        if (region := getattr(plant, name)) is not None:
            limit = inner_polytope(region)
            reach = error_reach(sensing, limit.H[:, : plant.nx])
            found[name] = LimitAndError(limit, reach, limit.h - limit.H @ rest[: limit.dimension])
    return found


def _corrections(sensing: Sensing) -> Polytope | None:
    """A set around every L (y - C p): L times a box, or a box if that has fewer corners."""
    nx, ny = sensing.gain.shape
    is_direct = ny > min(nx, tolerances.MAX_FACET_STATES)
    rows = sensing.gain if is_direct else np.eye(ny)
    reach = innovation_reach(sensing, np.r_[-rows, rows]).clip(0).reshape(2, -1)
    low, high = reach * [[-1], [1]] * (1 + tolerances.NUDGE)
    if not reach.any():
        return None
    if is_direct:
        return Polytope.box(low, high)
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    return Polytope.from_vertices(corners @ sensing.gain.T)


def _estimate_system(sensing: Sensing) -> System:
    tightened = {}
    for name, (limit, reach, room) in limits_and_errors(sensing).items():
        for row in np.flatnonzero((reach > 0) & (reach >= room)):
            raise SynthesisError(
                f"The estimate's error leaves no room in {name}: along its row "
                f"{listed(limit.H[row])} it reaches {reach[row]:.4g}, and the limit is "
                f"{room[row]:.4g} from the set-point. Reduce noise, the disturbance or "
                "initial_error, pass another gain, or widen the limit."
            )
        tightened[name] = Polytope(limit.H, limit.h - reach) if len(reach) else limit
    return replace(sensing.plant, disturbance=_corrections(sensing), internal=None, **tightened)
