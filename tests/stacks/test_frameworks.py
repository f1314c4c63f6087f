"""The manual's Flax and Equinox examples, with every optimizer."""

import jax
import jax.numpy as jnp
import optax
import pytest
from flax import nnx

import vcftrl
from tests.optimizers import assert_close, every_optimizer
from tests.pages import ROOT, run_page


@pytest.fixture(scope="module")
def examples():
    return run_page(ROOT / "docs" / "frameworks.md")


@every_optimizer
@pytest.mark.parametrize("framework", ["nnx", "linen", "equinox"])
def test_learns_the_digits(examples, framework, row):
    optimizer = row()
    if row.arguments.get("grad_bound"):  # a given G has to suit this network
        optimizer = row(grad_bound={"global": 0.5, "coordinate": 0.05}[row.blocks])
    accuracy, report = examples[f"train_{framework}"](optimizer)
    assert accuracy > 0.7  # chance is 0.1
    assert (report.step, report.skipped_steps) == (450, 0)


def test_the_mean_merges_into_an_nnx_model():
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0), kernel_init=nnx.initializers.zeros)
    tx = optax.chain(optax.sgd(1.0), vcftrl.track_average())
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for _ in range(3):
        optimizer.update(model, nnx.grad(lambda m: -m(jnp.ones(1))[0])(model))
    nnx.update(model, vcftrl.averaged_params(optimizer.opt_state))
    assert_close(jax.tree.leaves(nnx.state(model, nnx.Param)), [1.0, 1.0])
