"""Every function broadcasts, works in float64 and names a bad argument."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from vcftrl import theory

RATES = [1.0, 0.5, 0.25]
STATE = {"s": 2.5, "q": 0.5}
PROBLEM = {"distance": 3.0, "grad_bound": 2.0}
RUN = {"steps": 100.0, **PROBLEM, "alpha": 0.625}
CALLS = {
    "psi": (theory.psi, {"x": 1.5, **STATE}),
    "psi_derivative": (theory.psi_derivative, {"x": 1.5, **STATE}),
    "psi_curvature": (partial(theory.psi_derivative, order=2), {"x": 1.5, **STATE}),
    "psi_star": (theory.psi_star, {"theta": 1.5, **STATE}),
    "psi_star_derivative": (theory.psi_star_derivative, {"theta": 1.5, **STATE}),
    "bregman": (partial(theory.bregman_divergence, 1.0, 2.0), STATE),
    "average": (theory.average_iterate_bound, RUN),
    "last": (theory.last_iterate_bound, RUN),
    "adaptive": (
        theory.adaptive_bound,
        {**RUN, "smoothness": 1.0, "noise_std": 0.5, "minimizer_grad_norm": 0.25},
    ),
    "adaptive mean": (theory.adaptive_mean_bound, {**RUN, "initial_scale": 0.5}),
    "regularizer": (
        lambda **arguments: theory.regularizer_bounds(**arguments).s,
        {"distance": 3.0, "alpha": 0.625},
    ),
    "norm": (theory.iterate_norm_bound, {"divergence": 1.0, "distance": 3.0, "s": 2.5}),
    "sharp": (
        partial(theory.sharp_bound, RATES, iterate="last"),
        {**PROBLEM, "initial_scale": 0.5},
    ),
    "bounded": (
        partial(theory.bounded_set_bound, RATES),
        {**PROBLEM, "diameter": 4.0, "first_grad_norm": 1.0, "outliers": 4.0},
    ),
    "sgd": (partial(theory.sgd_bound, RATES, iterate="last"), PROBLEM),
}
JUST_OUTSIDE = {
    "steps": 0.99,
    "alpha": 0.5,
    "x": -np.inf,
    "theta": -np.inf,
    **dict.fromkeys(["s", "grad_bound", "initial_scale", "first_grad_norm"], 0.0),
    **dict.fromkeys(["diameter", "minimizer_grad_norm"], -1e-9),
    "outliers": 0.5,
    **dict.fromkeys(["q", "distance", "smoothness", "noise_std", "divergence"], -1e-9),
}
each_call = pytest.mark.parametrize(("function", "good"), CALLS.values(), ids=CALLS)


@each_call
def test_each_argument_broadcasts(function, good):
    for name, value in good.items():
        column = value * np.array([[1.0], [1.25]])
        singles = [np.atleast_1d(function(**good | {name: v})) for v in column[:, 0]]
        assert_allclose(function(**good | {name: column}), singles, strict=True)


@each_call
def test_narrow_jax_arguments_are_computed_in_float64(function, good):
    result = function(**{name: jnp.bfloat16(value) for name, value in good.items()})
    assert result.dtype == np.float64
    assert result.shape or isinstance(result, float)
    assert_allclose(result, function(**good), rtol=1e-15)


@each_call
def test_a_bad_argument_is_named(function, good):
    for name, value in good.items():
        for bad in (JUST_OUTSIDE[name], np.nan, np.inf, [[value], [np.nan]]):
            with pytest.raises(ValueError, match=f"^{name} must be"):
                function(**good | {name: bad})
        for bad in (None, "1", 1j, np.exp, [[1.0], [1.0, 2.0]]):
            with pytest.raises(TypeError, match=f"^{name} must be a real number"):
                function(**good | {name: bad})


@pytest.mark.parametrize("bound", [theory.sharp_bound, theory.sgd_bound])
@pytest.mark.parametrize("iterate", ["weighted", "average", "last"])
def test_schedules_can_be_stacked(bound, iterate):
    rates = np.arange(1, 8) ** -np.array([[0.6], [0.9]])
    singles = [bound(row, 3.0, 2.0, iterate=iterate) for row in rates]
    assert_allclose(bound(rates, 3.0, 2.0, iterate=iterate), singles)


def sharp(rates, distance=1.0, iterate="last"):
    return theory.sharp_bound(rates, distance, 1.0, iterate=iterate)


def bounded(diameter, floor):
    return theory.bounded_set_bound(
        RATES, 1, 1, diameter=diameter, first_grad_norm=floor
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.average_iterate_bound(9, 1, 1, 1.0), "alpha must be strictly"),
        (lambda: theory.iterate_norm_bound(1, 1, 1.9), "s must be at least 2"),
        (lambda: theory.psi_derivative(1, 2, 0, order=3), "order must be one of 1, 2"),
        (lambda: theory.psi_star_derivative(1, 2, 0, order=0), "order must be one of"),
        (lambda: theory.regularizer_bounds(1, 0.6, schedule="cosine"), "schedule must"),
        (lambda: theory.bregman_divergence([1, 2], [1], 2, 0), "of one length"),
        (lambda: theory.bregman_divergence([np.nan], [1], 2, 0), "u must be finite"),
        (lambda: theory.sgd_bound([-1], 1, 1, iterate="last"), "rates must be non-neg"),
        (lambda: bounded(0.9, 1), "distance must be at most diameter"),
        (lambda: bounded(1, 1.1), "first_grad_norm must be at most grad_bound"),
        (lambda: sharp([1.5]), r"rates must be in \[0, 1\]"),
        (lambda: sharp([]), "rates must hold"),
        (lambda: sharp(0.5), "rates must hold"),
        (lambda: sharp(RATES, iterate="best"), "iterate must be one of"),
        (lambda: sharp([0, 0.5], iterate="average"), "step 2 rises from 0.0 to 0.5"),
        (lambda: sharp([RATES, [1, 0.2, 0.3]]), "step 3 rises from 0.2 to 0.3"),
        (lambda: sharp(RATES, [1, 2]), r"rates \(3,\), distance \(2,\)"),
    ],
)
def test_other_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
