"""The table of optimizers that every contract is tested on, and ways to run one."""

import dataclasses
import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from vcftrl.regularizers import quadratic


@dataclasses.dataclass
class Row:
    factory: Callable
    # Numbers here are exact in bfloat16, so inject_hyperparams cannot change them.
    arguments: dict
    blocks: str = "global"

    def __call__(self, **overrides):
        return self.factory(**self.arguments | overrides) if overrides else self._plain

    @property
    def is_recipe(self):
        is_fitting = self.factory is vcftrl.parameter_free
        return "total_steps" in self.arguments and not is_fitting

    @functools.cached_property
    def averaged(self):
        return optax.chain(self(), vcftrl.track_average())

    @functools.cached_property
    def _plain(self):
        # One object for all tests, so that `replay` compiles it once.
        return self.factory(**self.arguments)


def _vcftrl(blocks, grad_bound, schedule):
    arguments = {"grad_bound": grad_bound, "alpha": 0.5625, "schedule": schedule}
    return Row(vcftrl.vcftrl, arguments | {"blocks": blocks}, blocks)


# Adam itself breaks three contracts: strict promotion, no float64, derivatives at 0.
_BASE = optax.rmsprop(1.0, momentum=0.5)
_JITTED_BASE = optax.GradientTransformation(_BASE.init, jax.jit(_BASE.update))


def _tuned_rmsprop(total_steps):
    return vcftrl.autotune(_JITTED_BASE, total_steps)


def _muon_on_every_kernel(total_steps, weight_decay):
    # The one kernel of a small tree would be its head.
    return vcftrl.auto_muon(total_steps, weight_decay=weight_decay, matrices=True)


def _kron_on_every_kernel(total_steps, weight_decay):
    return vcftrl.auto_kron(total_steps, weight_decay=weight_decay, matrices=True)


def _clip_matrices(params):
    def clip(x):
        return jnp.clip(x, -1, 1) if x.ndim > 1 and not jnp.iscomplexobj(x) else x

    return jax.tree.map(clip, params)


def without_params(optimizer):
    """The paper's algorithm then follows nothing."""
    init, update = optimizer
    return optax.GradientTransformation(init, lambda *given: update(*given[:2]))


def _boxed(alpha):
    """The kernel of `example_params` starts on the boundary, and is pushed out."""
    return vcftrl.constrained(vcftrl.vcftrl(None, alpha, outliers=1), _clip_matrices)


ROWS = {
    "global": _vcftrl("global", 2.0, "polynomial"),
    "leaf-estimated": _vcftrl("leaf", None, "adaptive"),
    "coordinate": _vcftrl("coordinate", 2.0, "polynomial"),
    "coordinate-estimated": _vcftrl("coordinate", None, "adaptive"),
    "quadratic": Row(
        vcftrl.rescaled_ftrl, {"regularizer": quadratic(), "learning_rate": 0.125}
    ),
    "auto": Row(vcftrl.auto, {"total_steps": 2048.0, "weight_decay": 0.0}),
    "autotune": Row(_tuned_rmsprop, {"total_steps": 2048.0}),
    "auto_muon": Row(
        _muon_on_every_kernel, {"total_steps": 2048.0, "weight_decay": 0.0}
    ),
    "auto_kron": Row(
        _kron_on_every_kernel, {"total_steps": 2048.0, "weight_decay": 0.0}
    ),
    "parameter_free": Row(vcftrl.parameter_free, {"total_steps": 2048.0}),
    "constrained": Row(_boxed, {"alpha": 0.5625}),
}

# Enough for a recipe to move a bfloat16 weight. On fixed gradients its rate never stops
# rising, and nor does the weight of rounding.
LONG_ENOUGH = 20

# Each shares all its code with another row, but for a formula that has tests of its own
# and meets the contracts under `every_optimizer`.
_REPEATS = {"leaf-estimated", "coordinate", "quadratic", "auto", "auto_muon"}


def sweep(table, *quick):
    """Returns a table's values as parameters, which are slow tests unless `quick`.

    By default all are quick but those repeats.
    """
    quick = set(quick) or table.keys() - _REPEATS
    assert quick <= table.keys()
    return [
        pytest.param(value, id=name, marks=[pytest.mark.slow] * (name not in quick))
        for name, value in table.items()
    ]


def slow(*values):
    """One case that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


every_optimizer = pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
# For a contract of the code that rows share. The other rows meet it in the slow tests.
main_optimizers = pytest.mark.parametrize("row", sweep(ROWS))
# For wrappers that never look inside a state, to which all block modes are alike.
FACTORIES = {name: row for name, row in ROWS.items() if row.blocks == "global"}
every_block_mode = pytest.mark.parametrize("blocks", ["global", "leaf", "coordinate"])


def quick_on(*names, of=ROWS):
    """For a contract that is dear to compile. Other rows meet it in the slow tests."""
    return pytest.mark.parametrize("row", sweep(of, *names))


def example_params(dtype=jnp.float32):
    weights = np.linspace(-1, 1, 6).reshape(2, 3)
    return {"w": jnp.asarray(weights, dtype), "b": jnp.asarray([0.5, -0.25], dtype)}


def random_grads(params, steps=6, seed=0):
    """Returns noise around a drift, with a leading axis of steps on each leaf."""
    rng = np.random.default_rng(seed)

    def draw(leaf):
        shape = (steps, *np.shape(leaf))
        values = 0.3 + 0.5 * rng.normal(size=shape)
        if jnp.iscomplexobj(leaf):
            values = values + 0.5j * rng.normal(size=shape)
        return jnp.asarray(values, jnp.result_type(leaf))

    return jax.tree.map(draw, params)


def at(stacked, index):
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def step(optimizer, params, state, grads):
    updates, state = optimizer.update(grads, state, params)
    return optax.apply_updates(params, updates), state


@functools.partial(jax.jit, static_argnums=0)
def replay(optimizer, params, grads):
    """Feeds fixed gradients. Returns x_2, x_3, … and the last state."""

    def body(carry, grad):
        carry = step(optimizer, *carry, grad)
        return carry, carry[0]

    (_, state), path = jax.lax.scan(body, (params, optimizer.init(params)), grads)
    return path, state


def minimize(optimizer, loss, params, steps):
    """Returns the last parameters and state of a run on exact gradients."""

    def body(carry, _):
        grads = optax.tree.conj(jax.grad(loss)(carry[0]))
        return step(optimizer, *carry, grads), None

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[0]


def _widened(tree, like):
    """Makes one exact array of whatever `tree` has in place of each leaf of `like`."""
    return jax.tree.map(lambda _, part: np.asarray(part).astype(complex), like, tree)


def assert_close(actual, expected, rtol=1e-5, atol=1e-6):
    """Is chex's, except that dtypes may differ and NaN equals nothing."""
    actual, expected = _widened(actual, actual), _widened(expected, actual)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(actual))
    chex.assert_trees_all_close(actual, expected, rtol=rtol, atol=atol)


def assert_same_run(actual, expected, start, rtol=1e-5, atol=1e-6):
    """Is `assert_close` on parameters or paths, unless standing still would pass."""

    def check_moved(leaf, first):
        assert np.any(abs(leaf - first) > 20 * (atol + rtol * abs(leaf)))

    jax.tree.map(check_moved, _widened(expected, expected), _widened(start, expected))
    assert_close(actual, expected, rtol, atol)


def assert_equal(actual, expected):
    assert_close(actual, expected, rtol=0, atol=0)
