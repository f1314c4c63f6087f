"""Which leaves `auto_muon` orthogonalizes, and how a user overrides that."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers as Axes

import vcftrl
from tests.leaf_kinds import models
from tests.leaf_kinds.layouts import LAYOUTS, dense
from tests.leaf_kinds.models import DENSE, STACKED
from tests.optimizers import at, random_grads, slow

MODELS = models.MODELS | LAYOUTS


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


@pytest.mark.parametrize(
    "model", ["scanned", slow("nnx"), slow("equinox"), "no matrix", "boxed and stacked"]
)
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


def masked(params, is_shown):
    return jax.tree.map_with_path(
        lambda path, x: x if is_shown(name(path)) else optax.MaskedNode(), params
    )


def unordered(choice):
    """Which side of a matrix is its input changes no update."""
    return {path: set(sides) for path, sides in choice.items()}


# Only its bias tells a tiny `DenseGeneral` with no name from a convolution.
@pytest.mark.parametrize("model", [name for name in MODELS if name != "general"])
def test_passing_only_the_matrices_changes_no_choice(model):
    init, expected = MODELS[model]
    params = masked(jax.eval_shape(init), expected.__contains__)
    assert unordered(listed(params)) == unordered(expected)


@pytest.mark.parametrize(
    ("last", "hidden", "expected"),
    [
        ("head", "head", ["Dense_0", "Dense_1"]),
        ("Dense_2", "Dense_2", ["Dense_0", "Dense_1"]),
        ("Dense_2", "Dense_0", ["Dense_1"]),
    ],
)
def test_what_runs_in_a_partition_is_what_the_whole_tree_shows(last, hidden, expected):
    shapes = {"Dense_0": dense(4, 16), "Dense_1": dense(16, 3), last: dense(3, 2)}
    params = models.arrays(**shapes)()
    optimizer = optax.partition(
        {"muon": vcftrl.auto_muon(), "adam": optax.adam(0.1)},
        {layer: "adam" if layer == hidden else "muon" for layer in params},
    )
    grads = at(random_grads(params, 1), 0)
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    # Adam's first step has one size in every coordinate.
    sizes = {layer: np.abs(x["kernel"]) for layer, x in updates.items()}
    assert [k for k, x in sizes.items() if x.max() > 1.1 * x.min()] == expected
    assert set(listed(params)) - {f"{hidden}/kernel"} == {
        f"{x}/kernel" for x in expected
    }


def test_a_guess_without_names_is_announced_once():
    params = MODELS["a nameless list"][0]()
    optimizer = vcftrl.auto_muon()
    with pytest.warns(
        UserWarning, match=r"params/0 of shape \(50, 16\).*matrices="
    ) as w:
        jax.eval_shape(lambda: optimizer.update(params, optimizer.init(params), params))
    assert len(w) == 1
    # Any warning from here on is an error.
    jax.eval_shape(vcftrl.auto_muon(matrices=vcftrl.matrix_axes(params)).init, params)
    jax.eval_shape(optimizer.init, MODELS["nameless pairs"][0]())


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
        ("dotted convolutions", {"fc": True}, {"fc.weight": ((1,), (0,))}),
        (
            "boxed and stacked",
            {"lm_head": {"weight": Axes()}},
            {"lm_head/weight/0": DENSE},
        ),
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
    moments = jax.eval_shape(masked.init, PLAIN).inner_state.base_state[0]
    assert moments.first_moment["experts"].shape == (4, 6, 6)
    assert not jax.tree.leaves(moments.second_moment)


def test_complex_leaves_get_adam():
    params = {"hidden": jnp.zeros((3, 3), "complex64"), "head": jnp.zeros((3, 2))}
    assert listed(params, True) == {"head": DENSE}
    with pytest.raises(ValueError, match="params/hidden, which is complex"):
        listed(params, {"hidden": Axes()})


def test_a_function_under_inject_hyperparams():
    inject = optax.inject_hyperparams(vcftrl.auto_muon, static_args="matrices")
    state = inject(matrices=lambda _: True).init(jnp.zeros((2, 2)))
    assert optax.tree.get(state, "kinds").tolist() == [0]  # it would be a head
