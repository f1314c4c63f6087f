"""Our optimizers, as the benchmark runs them."""

from collections.abc import Callable
from typing import Any

import optax

import vcftrl
from benchmarks.harness import rivals
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.workload import Figures


def _learned_rate(state: optax.OptState) -> Figures:
    return {"learned rate": vcftrl.diagnostics(state).effective_step_size}


def _ours(name: str, build: Callable[[Any, Knobs], Any]) -> Method:
    return Method(
        name, Family(name, build, extras=_learned_rate, is_ours=True), Knobs()
    )


def _bare(recipe: Callable, has_horizon: bool) -> Method:
    def build(steps: Any, knobs: Knobs) -> optax.GradientTransformation:
        horizon = steps if has_horizon else None
        return recipe(
            horizon, weight_decay=knobs.weight_decay, weight_decay_mask=rivals.decays
        )

    return _ours(f"{recipe.__name__}({'total_steps' * has_horizon})", build)


AUTO_KRON = _bare(vcftrl.auto_kron, True)
AUTO_MUON, OPEN_MUON = _bare(vcftrl.auto_muon, True), _bare(vcftrl.auto_muon, False)
AUTO, OPEN_AUTO = _bare(vcftrl.auto, True), _bare(vcftrl.auto, False)
# Each base is the tuned rival's, with rate 1 in place of its schedule.
AUTOTUNE = _ours(
    "autotune(adamw, total_steps)",
    lambda steps, knobs: vcftrl.autotune(rivals.at_rate_one(rivals.ADAM, knobs), steps),
)
PLAIN_AUTOTUNE = _ours(
    "autotune(plain adam, total_steps)",
    lambda steps, _: vcftrl.autotune(optax.adam(1.0), steps),
)


_WHITENING = optax.chain(vcftrl.scale_by_kron(), optax.scale(-1))
# The direction of `auto_kron` with no learner, tuned as Muon is.
TUNED_WHITENING = Method(
    "tuned whitening",
    rivals.scheduled("whitening", _WHITENING, is_ours=True),
    follows=rivals.MUON,
    weight_decay=rivals.USUAL_WEIGHT_DECAY,
)
