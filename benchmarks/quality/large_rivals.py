"""The rivals on the large workloads. All clip gradients, and none decays weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import path_aware_map
from optax import contrib

from benchmarks.quality.family import B2, WARM_UP, Family, adamw, clipped, schedule
from benchmarks.quality.models import Params
from benchmarks.quality.networks import input_axes
from benchmarks.quality.rivals import Method


class Shape(NamedTuple):
    """A schedule: the share of the run that warms up, and 1 to decay or 0 not to."""

    warm_up: float
    decay: float

    def __str__(self) -> str:
        parts = ["warm-up"] * bool(self.warm_up) + ["decay"] * bool(self.decay)
        return " and ".join(parts) or "constant"


def muon_dimensions(params: Params) -> Any:
    """Gives Muon's axes for each kernel but the head's, and None for other leaves."""
    layers = [name for name in params if name.startswith("Dense_")]
    head = f"Dense_{len(layers) - 1}"

    def axes(path: tuple[str, ...], leaf: jax.Array) -> Any:
        if path[0] == head or path[-1] not in ("kernel", "lora_a", "lora_b"):
            return None
        every, split = tuple(range(leaf.ndim)), input_axes(path, leaf)
        return contrib.MuonDimensionNumbers(every[:split], every[split:])

    return path_aware_map(axes, params)


def muon(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Muon on the kernels, and Adam at the same rate on the rest."""
    return contrib.muon(
        rate,
        adam_b2=B2,
        muon_weight_dimension_numbers=muon_dimensions,
        consistent_rms=0.2,
    )


def _schedule_free(steps: jax.Array, rate: jax.Array) -> optax.GradientTransformation:
    # `schedule_free_adamw`, whose own warm-up cannot take a traced length.
    rates = schedule(steps, rate, decay=0.0)
    base = optax.chain(
        optax.scale_by_rms(B2, eps_in_sqrt=False, bias_correction=True),
        optax.scale_by_learning_rate(rates),
    )
    return clipped(contrib.schedule_free(base, rates))


def _learner(
    build: Callable[[optax.Schedule], optax.GradientTransformation],
    rate: Callable[[Any], jax.Array],
    *shapes: Shape,
) -> Method:
    family = Family(
        lambda steps, shape: clipped(build(schedule(steps, 1.0, *shape))),
        extras=lambda state: {"learned rate": rate(state[1])},
    )
    return Method(family, horizon=True, choices=shapes)


def _mechanic(base: Callable[[optax.Schedule], optax.GradientTransformation]) -> Method:
    return _learner(
        lambda rates: contrib.mechanize(base(rates)),
        lambda state: jnp.sum(state.s),
        *_DECAYING,
        Shape(0.0, 0.0),
    )


ADAMW = Family(adamw)
MUON = Family(lambda steps, rate: clipped(muon(schedule(steps, rate))))
SCHEDULE_FREE = Family(
    _schedule_free,
    lambda state, last: contrib.schedule_free_eval_params(state[1], last),
)

REFERENCE = "tuned AdamW"
TUNED = {
    REFERENCE: Method(ADAMW, horizon=True),
    "tuned Muon": Method(MUON, horizon=True),
    "tuned schedule-free AdamW": Method(SCHEDULE_FREE),
}
USUAL = {
    "AdamW at 0.001": Method(ADAMW, 1e-3, horizon=True, grid_of=REFERENCE),
    "Muon at 0.01": Method(MUON, 1e-2, horizon=True, grid_of="tuned Muon"),
}

_DECAYING = Shape(WARM_UP, 1.0), Shape(0.0, 1.0)
UNTUNED = {
    **{
        name.replace("tuned", "fixed-rate"): method._replace(grid_of=name)
        for name, method in TUNED.items()
    },
    "Prodigy": _learner(
        lambda rates: contrib.prodigy(rates, betas=(0.9, B2)),
        lambda state: state.estim_lr,
        *_DECAYING,
    ),
    "Mechanic around Adam": _mechanic(lambda rates: optax.adam(rates, b2=B2)),
    "Mechanic around Muon": _mechanic(muon),
}
