"""Factors on the learned rate, for groups of parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    random_grads,
    replay,
    sweep,
)

PARAMS = {
    "body": {"kernel": jnp.eye(3, 4), "bias": jnp.ones(4)},
    "head": {"kernel": jnp.ones((4, 2))},
}
GRADS = random_grads(PARAMS, 30)
RECIPES = {
    "auto": vcftrl.auto,
    "auto_kron": vcftrl.auto_kron,
    "auto_muon": vcftrl.auto_muon,
    "autotune": functools.partial(vcftrl.autotune, optax.adam(1.0)),
}
TUNED = RECIPES["autotune"]


def first_step(optimizer):
    return optimizer.update(at(GRADS, 0), optimizer.init(PARAMS), PARAMS)


@pytest.mark.parametrize("recipe", sweep(RECIPES))
def test_each_group_gets_its_factor_and_reports_it(recipe):
    factors = {"body": {"kernel": 0.25, "bias": 1}, "head": 4.0}
    (updates, state), (plain, _) = (
        first_step(recipe(100, multipliers=each)) for each in (factors, None)
    )
    assert all(leaf.all() for leaf in jax.tree.leaves(updates))
    plain["body"]["kernel"] /= 4
    plain["head"]["kernel"] *= 4
    assert_close(updates, plain, atol=0)
    rates = optax.tree.scale(
        1 / vcftrl.learning_rate(state), vcftrl.learning_rates(state)
    )
    assert_close(rates, {"matrices": 0.25, "vectors": 1, "heads": 4, "embeddings": 0})


def test_a_factor_is_a_change_of_units(x64):
    def offsets(factor, unit):
        params = [jnp.ones(3), jnp.ones(2)]
        grads = random_grads(params, 30)
        # Sign descent, since the base must not see the units either.
        base = optax.chain(optax.scale_by_sign(), optax.scale(-1))
        optimizer = vcftrl.autotune(base, 100, multipliers=[1, factor])
        path, _ = replay(optimizer, params, [grads[0], unit * grads[1]])
        return [path[0] - 1, unit * (path[1] - 1)]

    assert_same_run(offsets(1.25, 1), offsets(1, 1.25), [0, 0])


def test_zero_freezes_a_group_as_if_it_were_not_there():
    decaying = functools.partial(vcftrl.auto, 100, weight_decay=0.1)
    spiky = GRADS | {"body": jax.tree.map(lambda g: g.at[9].set(1e6), GRADS["body"])}
    path, _ = replay(decaying(multipliers={"body": 0, "head": 1}), PARAMS, spiky)
    assert_equal(at(path["body"], -1), PARAMS["body"])
    alone, _ = replay(decaying(), {"head": PARAMS["head"]}, {"head": GRADS["head"]})
    assert_same_run(path["head"], alone["head"], PARAMS["head"], rtol=1e-4)


def test_a_function_and_traced_values():
    def by_rank(params):
        return jax.tree.map(lambda x: 0.5 if x.ndim == 1 else 1.0, params)

    traced = jax.jit(lambda factors: first_step(TUNED(multipliers=factors))[0])
    expected, _ = first_step(TUNED(multipliers=by_rank))
    assert_close(traced(by_rank(PARAMS)), expected, atol=0)
    assert_close(np.abs(expected["body"]["bias"]), np.full(4, 1.5e-5), 1e-4, 0)
    inject = optax.inject_hyperparams(vcftrl.autotune, static_args="multipliers")
    assert_close(
        first_step(inject(optax.adam(1.0), multipliers=by_rank))[0], expected, atol=0
    )


@pytest.mark.parametrize(
    ("multipliers", "message"),
    [
        ({"body": 1.0}, r"multipliers must be .* None for params\['head'\]"),
        ({"body": 1.0, "head": "fast"}, r"'fast' for params\['head'\]"),
        ({"body": -1.0, "head": 1}, r"multipliers\['body'\].* at least 0"),
        ({"body": np.nan, "head": 1}, "finite"),
        ({"body": np.ones(4), "head": 1}, "must be a scalar"),
    ],
)
def test_bad_multipliers(multipliers, message):
    with pytest.raises(ValueError, match=message):
        vcftrl.auto(multipliers=multipliers).init(PARAMS)
