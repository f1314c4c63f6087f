"""The manual's framework examples, and the trees that those frameworks pass."""

import functools

import jax
import jax.numpy as jnp
import optax
import pytest

import vcftrl
from tests.optimizers import ROWS, assert_close, slow
from tests.packages import need
from tests.pages import ROOT, run_page, sections

PAGE = ROOT / "docs" / "frameworks.md"
HEADINGS = {"nnx": "Flax NNX", "linen": "Flax Linen", "equinox": "Equinox"}
ON_NNX = "parameter_free", "auto_kron", "constrained"
# A section stands alone, so a framework that cannot be imported skips only its own.
example = functools.cache(functools.partial(run_page, PAGE))


@pytest.mark.parametrize("heading", [k for k, v in sections(PAGE).items() if k and v])
def test_each_section_runs(heading):
    assert example(heading).keys() > example("").keys()


# NNX alone takes the state apart. To the other two, every state is a plain pytree.
@pytest.mark.parametrize(
    ("framework", "name"),
    [
        *(("nnx", name) for name in ON_NNX),
        *(slow("nnx", name) for name in ROWS if name not in ON_NNX),
        *(("linen", "global"), slow("linen", "autotune")),
        *(("equinox", name) for name in ("coordinate", "auto_kron")),
        *(slow("equinox", name) for name in ("auto_muon", "constrained")),
    ],
)
def test_learns_the_digits(framework, name):
    row = ROWS[name]
    optimizer = row()
    if row.arguments.get("grad_bound"):  # a given G has to suit this network
        optimizer = row(grad_bound={"global": 0.5, "coordinate": 0.05}[row.blocks])
    accuracy, report = example(HEADINGS[framework])[f"train_{framework}"](optimizer)
    assert accuracy > 0.7  # chance is 0.1
    assert (report.step, report.skipped_steps) == (450, 0)


def test_keras_learns_the_digits_with_muon_on_the_hidden_kernel_alone():
    accuracy, axes = example("Keras")["train_keras"](vcftrl.auto_muon(450))
    assert accuracy > 0.7
    chosen = [path for path, sides in axes.items() if sides]
    assert len(chosen) == 1
    assert chosen[0].endswith("/dense/kernel")


def test_the_mean_merges_into_an_nnx_model():
    nnx = need("flax.nnx")
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0), kernel_init=nnx.initializers.zeros)
    tx = optax.chain(optax.sgd(1.0), vcftrl.track_average())
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    for _ in range(3):
        optimizer.update(model, nnx.grad(lambda m: -m(jnp.ones(1))[0])(model))
    nnx.update(model, vcftrl.averaged_params(optimizer.opt_state))
    assert_close(jax.tree.leaves(nnx.state(model, nnx.Param)), [1.0, 1.0])


def test_the_mean_of_a_split_nnx_model_has_its_tree():
    nnx = need("flax.nnx")
    graph, params = nnx.split(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    mean = vcftrl.averaged_params(vcftrl.track_average().init(params))
    assert jax.tree.structure(mean) == jax.tree.structure(params)
    assert_close(
        nnx.merge(graph, mean)(jnp.ones(2)), nnx.merge(graph, params)(jnp.ones(2))
    )


def test_the_mean_of_a_module_with_one_leaf_and_a_dtype_is_that_module():
    eqx = need("equinox")

    class Scale(eqx.Module):
        gain: jax.Array
        dtype: type = eqx.field(static=True, default=jnp.float32)

    params = {"scale": Scale(jnp.ones(2))}
    assert eqx.tree_equal(
        vcftrl.averaged_params(vcftrl.track_average().init(params)), params
    )


def test_a_solver_that_stops_on_a_small_step_stops_at_the_start():
    optx, examples = need("optimistix"), example("Optimistix")
    solver = optx.OptaxMinimiser(vcftrl.auto(500), rtol=1e-4, atol=1e-4)
    early = optx.minimise(examples["bowl"], solver, jnp.zeros(2))
    assert early.stats["num_steps"] == 2
    assert_close(examples["solution"].value, jnp.array([3, -2]), rtol=1e-4)
