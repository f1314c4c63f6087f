"""Which leaves `auto_muon` orthogonalizes, and how a user overrides that."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers as Axes

import vcftrl
from tests.leaf_kinds.models import DENSE, MODELS, STACKED
from tests.optimizers import at, random_grads


def listed(params, matrices=None):
    axes = vcftrl.matrix_axes(params, matrices)
    found = jax.tree.leaves_with_path(axes, lambda x: isinstance(x, Axes))
    return {name(path): tuple(sides) for path, sides in found}


def name(path):
    return jax.tree_util.keystr(path, simple=True, separator="/").removesuffix("/value")


@pytest.mark.parametrize("model", MODELS)
def test_the_choice(model):
    init, expected = MODELS[model]
    params = jax.eval_shape(init)
    assert listed(params) == expected
    assert listed(params, vcftrl.matrix_axes(params)) == expected


@pytest.mark.parametrize("model", ["scanned", "nnx", "equinox", "no matrix"])
def test_updates_are_orthogonal_along_those_axes_and_adams_elsewhere(model):
    init, expected = MODELS[model]
    params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(init))
    grads = jax.device_get(at(random_grads(params, 1), 0))
    optimizer = vcftrl.auto_muon(10)
    updates, state = optimizer.update(grads, optimizer.init(params), params)
    updates = optax.tree.scale(1 / vcftrl.learning_rate(state), updates)
    for (path, update), grad in zip(
        jax.tree.leaves_with_path(updates), jax.tree.leaves(grads), strict=True
    ):
        if name(path) not in expected:
            # Nesterov's first step is 1 + β²/(1 + β) times the sign.
            np.testing.assert_allclose(update, -1.4737 * np.sign(grad), rtol=1e-2)
            continue
        update, grad = (as_matrices(x, *expected[name(path)]) for x in (update, grad))
        left, _, right = np.linalg.svd(grad, full_matrices=False)
        values = -left.mT @ update @ right.mT / (0.2 * max(grad.shape[1:]) ** 0.5)
        diagonal = np.diagonal(values, axis1=1, axis2=2)
        assert (
            np.abs(values - diagonal[..., None] * np.eye(values.shape[1])).max() < 1e-3
        )
        assert np.median(diagonal) > 0.65
        assert diagonal.max() < 1.25


def as_matrices(x, inputs, outputs):
    stack = [axis for axis in range(x.ndim) if axis not in inputs + outputs]
    sides = [np.prod([x.shape[axis] for axis in side]) for side in (inputs, outputs)]
    return np.transpose(x, [*stack, *inputs, *outputs]).reshape(-1, *sides)


PLAIN = jax.eval_shape(MODELS["plain dictionaries"][0])
CHOSEN = MODELS["plain dictionaries"][1]


@pytest.mark.parametrize(
    ("matrices", "expected"),
    [
        (False, {}),
        ({"layers": None}, {"experts": STACKED}),
        ({"layers": {0: False}}, {"layers/1/w": DENSE, "experts": STACKED}),
        ({"wte": True}, CHOSEN | {"wte": DENSE}),
        (True, CHOSEN | dict.fromkeys(["wte", "policy_head", "value_head"], DENSE)),
        ({"experts": Axes((0, 1), -1)}, CHOSEN | {"experts": ((0, 1), (2,))}),
        (
            lambda p: {k: "head" in k for k in p},
            {"policy_head": DENSE, "value_head": DENSE},
        ),
    ],
)
def test_overrides(matrices, expected):
    assert listed(PLAIN, matrices) == expected


@pytest.mark.parametrize(
    ("model", "matrices", "added"),
    [
        ("nnx", {"fc": True}, {"fc/kernel": DENSE}),
        ("equinox", {"first": True}, {"first/weight": ((1,), (0,))}),
    ],
)
def test_a_dictionary_overrides_any_frameworks_tree(model, matrices, added):
    init, expected = MODELS[model]
    assert listed(jax.eval_shape(init), matrices) == expected | added


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"layer": False}, "names params/layer, which is not there"),
        ({"Wte": None}, "names params/Wte, which is not there"),
        ({"wte": "muon"}, "has 'muon' for params/wte"),
        ({"wte": Axes(0, 2)}, r"params/wte of shape \(11, 8\)"),
        ({"wte": Axes(0, -2)}, "all different"),
        ({"layers": [{"b": Axes()}]}, r"params/layers/0/b of shape \(8,\)"),
    ],
)
def test_a_bad_override(matrices, message):
    with pytest.raises(ValueError, match=message):
        vcftrl.auto_muon(matrices=matrices).init(PLAIN)


def test_an_override_may_name_leaves_that_a_mask_hides():
    muon = vcftrl.auto_muon(matrices=vcftrl.matrix_axes(PLAIN))
    masked = optax.masked(muon, {name: name == "experts" for name in PLAIN})
    moments = jax.eval_shape(masked.init, PLAIN).inner_state.base_state
    assert moments.first_moment["experts"].shape == (4, 6, 6)
    assert not jax.tree.leaves(moments.second_moment)


def test_complex_leaves_get_adam():
    params = {"hidden": jnp.zeros((3, 3), "complex64"), "head": jnp.zeros((3, 2))}
    assert listed(params, True) == {"head": DENSE}
    with pytest.raises(ValueError, match="params/hidden, which is complex"):
        listed(params, {"hidden": Axes()})


def test_a_function_under_inject_hyperparams():
    inject, arguments = optax.inject_hyperparams, {"matrices": lambda _: True}
    with pytest.raises(ValueError, match="static_args='matrices'"):
        inject(vcftrl.auto_muon)(**arguments).init(jnp.zeros((2, 2)))
