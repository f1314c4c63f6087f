"""The runner's compiled parts: start the runs, advance them, measure them."""

import functools
from collections.abc import Callable, Hashable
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
from vcftrl.experiments._mapping import (
    over_devices,
    over_seeds,
    vmap_sharing_work,
    which_differ,
)
from vcftrl.experiments._problem import Problem

# A GPU waits for the host in each turn of a loop whose length is traced, so steps go in
# blocks of a fixed length. Those of a block that lie beyond a record are discarded.
_BLOCK = 16
# JAX alone would keep thousands. Each takes hundreds of memory mappings on a CPU, and
# the process crashes at Linux's limit of 65,530.
_PROGRAMS_KEPT = 32


class Setup(NamedTuple):
    """All that selects a compiled program, besides the functions and shapes."""

    optimizer: Any  # or a function that makes one from a run's value
    weights: optax.Schedule | None
    mesh: Mesh
    keep_path: bool


class Oracle(NamedTuple):
    """A problem as a pytree: its functions are static and their data is traced."""

    start: Any
    minimizer: Any
    objective: Partial
    stochastic_gradient: Partial
    gap: Partial | None
    projection: Partial | None
    held_out: Partial | None
    draw_start: Partial | None

    @classmethod
    def of(cls, problem: Problem) -> "Oracle":
        functions = (_as_pytree(getattr(problem, name)) for name in cls._fields[2:])
        return cls(problem.start, problem.minimizer, *functions)


class RunState(NamedTuple):
    """One run at step T, before its T-th gradient."""

    key: jax.Array  # a row of `seed_keys`
    value: jax.Array | None  # in a sweep
    params: Any  # x_T
    optimizer: optax.OptState
    average: optax.OptState  # of x_1..x_T, in at least float32


class Measurement(NamedTuple):
    """One iterate's scores."""

    objective: jax.Array
    gap: jax.Array | None
    distance: jax.Array | None
    held_out: jax.Array | None
    finite: jax.Array
    params: Any


class Leg(NamedTuple):
    """The steps of one call: from `first` to each of the first `used` stops."""

    first: ArrayLike
    used: ArrayLike
    stops: Any
    is_recorded: Any


def seed_keys(seed: int, count: int, stream: tuple[int, ...]) -> np.ndarray:
    """Two words of key data for each run; the first rows do not depend on `count`."""
    sequence = np.random.SeedSequence(seed, spawn_key=stream)
    return sequence.generate_state(2 * count, np.uint32).reshape(count, 2)


def compiled(setup: Setup, runs: Any, oracle: Oracle) -> tuple[Callable, Callable]:
    """Returns `begin` and `advance`, jitted for this setup and such arguments."""
    leaves, structure = jax.tree.flatten((runs, oracle))
    return _jitted(setup, structure, tuple(map(np.shape, leaves)))


@functools.lru_cache(_PROGRAMS_KEPT)
def _jitted(setup: Setup, *_: Hashable) -> tuple[Callable, Callable]:
    partial = functools.partial
    return jax.jit(partial(begin, setup)), jax.jit(partial(advance, setup))


def begin(setup: Setup, runs: Any, oracle: Oracle) -> tuple[RunState, jax.Array]:
    """The runs at step 1, from their keys and values, and their objectives."""

    def one(run: Any, oracle: Oracle) -> tuple[RunState, jax.Array]:
        state = _begin_run(setup, run, oracle)
        return state, _scalar("objective", oracle.objective(state.params))

    return over_seeds(one, setup.mesh, runs, oracle)


def advance(
    setup: Setup, state: RunState, oracle: Oracle, leg: Leg
) -> tuple[RunState, tuple[Measurement, Measurement]]:
    """Returns the later runs, and each one's last iterate and average at each stop."""

    def share(runs: RunState, oracle: Oracle, leg: Leg) -> Any:
        def start(run: Any) -> RunState:
            return _begin_run(setup, run, oracle)

        def loop(run: RunState) -> Any:
            return _advance_run(setup, run, oracle, leg)

        return vmap_sharing_work(loop, runs, which_differ(start, runs[:2]))

    return over_devices(share, setup.mesh, state, oracle, leg)


def iterates(run: RunState) -> tuple[Any, Any]:
    """Returns the last iterate and the average."""
    return run.params, optax.tree.cast_like(averaged_params(run.average), run.params)


def score(oracle: Oracle, params: Any) -> Measurement:
    """Measures one point."""
    objective = _scalar("objective", oracle.objective(params))
    gap = distance = held_out = None
    if oracle.gap is not None:
        gap = _scalar("gap", oracle.gap(params))
        if oracle.projection is not None and oracle.minimizer is not None:
            gap -= oracle.gap(oracle.minimizer)  # it may know nothing of the set
    elif oracle.minimizer is not None:
        gap = objective - oracle.objective(oracle.minimizer)
    if oracle.minimizer is not None:
        distance = optax.tree.norm(optax.tree.sub(params, oracle.minimizer))
    if oracle.held_out is not None:
        held_out = _scalar("held_out", oracle.held_out(params))
    checked = jax.tree.leaves((objective, params))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in checked]).all()
    return Measurement(objective, gap, distance, held_out, finite, params)


def _begin_run(setup: Setup, run: Any, oracle: Oracle) -> RunState:
    (key, value), start = run, oracle.start
    if oracle.draw_start is not None:
        drawn = oracle.draw_start(_key_at(key, 0))
        _arguments.check_shaped_like_start("draw_start(key)", drawn, start)
        drawn = jax.tree.map(jnp.asarray, drawn)
        start = optax.tree.cast_like((oracle.projection or _same)(drawn), start)
    point = _widen(start)
    average = _include(track_average().init(point), point, _weight(setup, 0))
    state = _optimizer(setup, value, oracle).init(start)
    return jax.tree.map(_strongly_typed, RunState(key, value, start, state, average))


def _advance_run(setup: Setup, run: RunState, oracle: Oracle, leg: Leg) -> Any:
    def measure(run: RunState) -> list[Measurement]:
        pair = [score(oracle, x) for x in iterates(run)]
        return [x if setup.keep_path else x._replace(params=None) for x in pair]

    def to_stop(index: jax.Array, carry: Any) -> Any:
        (t, run, records), stop = carry, leg.stops[index]
        _, run = jax.lax.while_loop(
            lambda at: at[0] < stop,
            lambda at: _block(setup, oracle, stop, *at),
            (t, run),
        )
        found = jax.lax.cond(leg.is_recorded[index], measure, lambda _: blank, run)
        return stop, run, jax.tree.map(lambda x, y: x.at[index].set(y), records, found)

    blank = optax.tree.zeros_like(jax.eval_shape(measure, run))
    records = jax.tree.map(
        lambda x: jnp.zeros(leg.stops.shape + x.shape, x.dtype), blank
    )
    return jax.lax.fori_loop(0, leg.used, to_stop, (leg.first, run, records))[1:]


def _block(
    setup: Setup, oracle: Oracle, stop: jax.Array, first: jax.Array, run: RunState
) -> tuple[jax.Array, RunState]:
    # A step only adds to a plain sum, which is cheap. That sum stays accurate because
    # it is short and holds offsets from the block's first point.
    anchor, length = _widen(run.params), jnp.minimum(stop - first, _BLOCK)
    optimizer = _optimizer(setup, run.value, oracle)

    def step(done: jax.Array, carry: Any) -> Any:
        t, (params, state, offsets, total) = first + done.astype(first.dtype), carry
        params, state = _step(optimizer, oracle, params, state, _key_at(run.key, t))
        weight = _weight(setup, t)  # of x_{t+1}
        offsets = jax.tree.map(
            lambda so_far, x, origin: (
                so_far + weight.astype(origin.dtype) * (x.astype(origin.dtype) - origin)
            ),
            offsets,
            params,
            anchor,
        )
        later = params, state, offsets, total + weight
        return optax.tree.where(done.astype(first.dtype) < length, later, carry)

    empty = optax.tree.zeros_like(anchor), jnp.zeros((), float)
    params, state, offsets, total = jax.lax.fori_loop(
        0, _BLOCK, step, (run.params, run.optimizer, *empty)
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
    average = _include(run.average, mean, total)
    return first + length, run._replace(params=params, optimizer=state, average=average)


def _key_at(words: jax.Array, t: ArrayLike) -> jax.Array:
    # Consecutive Threefry keys give independent streams, as consecutive integer seeds
    # do, so adding t saves the hash that fold_in would spend on every step.
    words = jnp.stack([words[0], words[1] + jnp.asarray(t).astype(jnp.uint32)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _step(
    optimizer: Any, oracle: Oracle, params: Any, state: Any, key: jax.Array
) -> tuple[Any, optax.OptState]:
    grad = oracle.stochastic_gradient(params, key)
    _arguments.check_shaped_like_start("stochastic_gradient", grad, params)
    grad = jax.tree.map(lambda g, x: jnp.asarray(g, x.dtype), grad, params)
    # Line searches need the value. For the rest, the compiler deletes it.
    extras = {"value": oracle.objective(params), "value_fn": oracle.objective}
    updates, state = optimizer.update(grad, state, params, grad=grad, **extras)
    return optax.apply_updates(params, updates), state


def _optimizer(
    setup: Setup, value: jax.Array | None, oracle: Oracle
) -> optax.GradientTransformationExtraArgs:
    optimizer = setup.optimizer
    if value is not None:
        try:
            optimizer = optimizer(value)
        except jax.errors.ConcretizationTypeError as error:
            raise TypeError(
                "The function that makes the optimizer gets a traced number, and so "
                "cannot branch on it. For a schedule that does, write "
                "lambda rate: optax.adam(lambda count: rate * schedule(count))."
            ) from error
        _arguments.check_optimizer("What the function returns", optimizer)
    if oracle.projection is None:
        return optax.with_extra_args_support(optimizer)
    return constrained(optimizer, oracle.projection)


def _weight(setup: Setup, count: ArrayLike) -> jax.Array:
    weight = 1 if setup.weights is None else setup.weights(jnp.asarray(count))
    return jnp.maximum(jnp.asarray(weight, float), 0)


def _include(average: optax.OptState, point: Any, weight: jax.Array) -> optax.OptState:
    return track_average(lambda _: weight).update(point, average, point)[1]


def _widen(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if x.itemsize >= 4 else x.astype("float32"), tree)


def _same(tree: Any) -> Any:
    return tree


def _scalar(name: str, value: Any) -> jax.Array:
    return _strongly_typed(_arguments.scalar_output(name, value))


def _strongly_typed(leaf: Any) -> jax.Array:
    """A weak type would change in the loop, and the next call would recompile."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if jax.typeof(leaf).weak_type else leaf


def _as_pytree(function: Callable[..., Any] | None) -> Any:
    if function is None or isinstance(function, Partial):
        return function
    return Partial(ByIdentity(function))


class ByIdentity:
    """Lets jit's cache compare callable objects that hold arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.function is other.function
