"""The runner's compiled parts: start the seeds, advance them, measure them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from vcftrl import averaged_params, constrained, track_average
from vcftrl.experiments import _arguments
from vcftrl.experiments._mapping import over_devices, over_seeds, vmap_sharing_work
from vcftrl.experiments._problem import Problem


class Setup(NamedTuple):
    """All that selects a compiled program, besides the functions and shapes."""

    optimizer: optax.GradientTransformation
    weights: optax.Schedule | None
    mesh: Mesh


class Oracle(NamedTuple):
    """A problem as a pytree: its functions are static and their data is traced."""

    objective: Partial
    stochastic_gradient: Partial
    gap: Partial | None
    minimizer: Any
    projection: Partial | None

    @classmethod
    def of(cls, problem: Problem) -> "Oracle":
        gap, projection = (
            None if function is None else _as_pytree(function)
            for function in (problem.gap, problem.projection)
        )
        return cls(
            _as_pytree(problem.objective),
            _as_pytree(problem.stochastic_gradient),
            gap,
            problem.minimizer,
            projection,
        )


class SeedState(NamedTuple):
    """One seed at step T, before its T-th gradient."""

    key: jax.Array  # a row of `seed_keys`
    params: Any  # x_T
    optimizer: optax.OptState
    average: optax.OptState  # of x_1..x_T, in at least float32


class Measurement(NamedTuple):
    """One iterate's scores."""

    objective: jax.Array
    gap: jax.Array | None
    distance: jax.Array | None
    finite: jax.Array
    params: Any


def seed_keys(seed: int, count: int) -> np.ndarray:
    """Two words of key data for each run; the first rows do not depend on `count`."""
    words = np.random.SeedSequence(seed).generate_state(2 * count, np.uint32)
    return words.reshape(count, 2)


@functools.partial(jax.jit, static_argnames="setup")
def begin(
    setup: Setup, keys: np.ndarray, start: Any, projection: Partial | None
) -> SeedState:
    """The seeds at step 1."""

    def one(key: jax.Array, start: Any) -> SeedState:
        point = _widen(start)
        average = _include(track_average().init(point), point, _weight(setup, 0))
        return SeedState(key, start, _optimizer(setup, projection).init(start), average)

    return jax.tree.map(_strongly_typed, over_seeds(one, setup.mesh, keys, start))


@functools.partial(jax.jit, static_argnames=("setup", "length"))
def advance(
    setup: Setup, length: int, state: SeedState, oracle: Oracle, first: jax.Array
) -> SeedState:
    """Takes the seeds `length` steps on from step `first`.

    With a traced length, a GPU would wait for the host in every step.
    """

    def share(seeds: SeedState, *shared: Any) -> SeedState:
        def one(seed: SeedState) -> SeedState:
            return _advance_seed(setup, length, seed, *shared)

        # Optimizer states start out equal for all seeds.
        axes: Any = SeedState._make((0, 0, None, 0))
        return vmap_sharing_work(one, seeds, axes)

    return over_devices(share, setup.mesh, state, oracle, first)


@functools.partial(jax.jit, static_argnames="mesh")
def measure(
    mesh: Mesh, iterates: tuple[Any, optax.OptState], oracle: Oracle
) -> tuple[Measurement, Measurement]:
    """Scores each seed's last iterate and average."""

    def one(iterates: Any, oracle: Oracle) -> tuple[Measurement, Measurement]:
        params, average = iterates
        mean = optax.tree.cast_like(averaged_params(average), params)
        return score(oracle, params), score(oracle, mean)

    return over_seeds(one, mesh, iterates, oracle)


def _advance_seed(
    setup: Setup, length: int, seed: SeedState, oracle: Oracle, first: jax.Array
) -> SeedState:
    # A step only adds to a plain sum, which is cheap. That sum stays accurate because
    # it is short and holds offsets from this stretch's first point.
    anchor = _widen(seed.params)
    high, low = seed.key

    def step(done: jax.Array, carry: Any) -> Any:
        t, (params, state, offsets, total) = first + done, carry
        # Consecutive Threefry keys give independent streams, as consecutive integer
        # seeds do, so adding t saves the hash that fold_in would spend on every step.
        words = jnp.stack([high, low + t.astype(jnp.uint32)])
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        params, state = _step(setup, oracle, params, state, key)
        weight = _weight(setup, t)  # of x_{t+1}
        offsets = jax.tree.map(
            lambda so_far, x, origin: (
                so_far + weight.astype(origin.dtype) * (x.astype(origin.dtype) - origin)
            ),
            offsets,
            params,
            anchor,
        )
        return params, state, offsets, total + weight

    empty = optax.tree.zeros_like(anchor), jnp.zeros((), float)
    params, state, offsets, total = jax.lax.fori_loop(
        0, length, step, (seed.params, seed.optimizer, *empty)
    )
    # With no weight the offsets are zero, unless an iterate was not finite.
    mean = jax.tree.map(
        lambda so_far, x, origin: jnp.where(
            total > 0, origin + so_far / total.astype(x.dtype), x + so_far
        ),
        offsets,
        _widen(params),
        anchor,
    )
    return SeedState(seed.key, params, state, _include(seed.average, mean, total))


def _step(
    setup: Setup, oracle: Oracle, params: Any, state: Any, key: jax.Array
) -> tuple[Any, optax.OptState]:
    grad = oracle.stochastic_gradient(params, key)
    _arguments.check_shaped_like_start("stochastic_gradient", grad, params)
    grad = jax.tree.map(lambda g, x: jnp.asarray(g, x.dtype), grad, params)
    # Line searches need the value. For the rest, the compiler deletes it.
    updates, state = _optimizer(setup, oracle.projection).update(
        grad,
        state,
        params,
        value=oracle.objective(params),
        grad=grad,
        value_fn=oracle.objective,
    )
    return optax.apply_updates(params, updates), state


def _optimizer(
    setup: Setup, projection: Partial | None
) -> optax.GradientTransformationExtraArgs:
    if projection is None:
        return optax.with_extra_args_support(setup.optimizer)
    return constrained(setup.optimizer, projection)


def _weight(setup: Setup, count: ArrayLike) -> jax.Array:
    weight = 1 if setup.weights is None else setup.weights(jnp.asarray(count))
    return jnp.maximum(jnp.asarray(weight, float), 0)


def _include(average: optax.OptState, point: Any, weight: jax.Array) -> optax.OptState:
    return track_average(lambda _: weight).update(point, average, point)[1]


def _widen(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if x.itemsize >= 4 else x.astype("float32"), tree)


def score(oracle: Oracle, params: Any) -> Measurement:
    """Measures one point."""
    objective = _arguments.scalar_output("objective", oracle.objective(params))
    gap = distance = None
    if oracle.gap is not None:
        gap = _arguments.scalar_output("gap", oracle.gap(params))
        if oracle.projection is not None and oracle.minimizer is not None:
            gap -= oracle.gap(oracle.minimizer)  # it may know nothing of the set
    elif oracle.minimizer is not None:
        gap = objective - oracle.objective(oracle.minimizer)
    if oracle.minimizer is not None:
        distance = optax.tree.norm(optax.tree.sub(params, oracle.minimizer))
    checked = jax.tree.leaves((objective, params))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in checked]).all()
    return Measurement(objective, gap, distance, finite, params)


def _strongly_typed(leaf: jax.Array) -> jax.Array:
    """A weak type would change in the loop, and the next call would recompile."""
    return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def _as_pytree(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(_ByIdentity(function))


class _ByIdentity:
    """Lets jit's cache compare callable objects that hold arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.function is other.function
