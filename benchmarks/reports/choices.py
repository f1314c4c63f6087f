"""Which settings of the paper's algorithm do best, and when a bound says something.

python -m benchmarks.reports.choices
"""

import dataclasses
import functools

import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import vcftrl
from benchmarks.reports.markdown import table
from vcftrl import experiments, theory

STEPS, SEEDS, ALPHA = 10_000, 32, 0.55
# Each has a theorem for a known G.
SETTINGS = {
    "the defaults": {},
    "`alpha=0.75`": {"alpha": 0.75},
    '`schedule="adaptive"`': {"schedule": "adaptive"},
}


def problems() -> dict[str, experiments.Problem]:
    """The built-in problems that a theorem covers."""

    def standard(x: np.ndarray) -> np.ndarray:
        return (x - x.mean(axis=0)) / x.std(axis=0)

    bowl = experiments.pseudo_huber(100.0, 20)
    cancer, diagnoses = load_breast_cancer(return_X_y=True)
    diabetes = map(standard, load_diabetes(return_X_y=True))
    return {
        "`pseudo_huber(1)`": experiments.pseudo_huber(1.0, 20),
        "`pseudo_huber(100)`": bowl,
        "that, with G five times too large": dataclasses.replace(bowl, grad_bound=10.0),
        "that, noise 5": experiments.pseudo_huber(100.0, 20, noise_std=5.0),
        "that, no noise": experiments.pseudo_huber(100.0, 20, noise_std=0.0),
        "`terraces(100)`": experiments.terraces(100.0, 20),
        "`cauchy(100)`": experiments.cauchy(100.0, 20),
        "logistic, cancer": experiments.logistic_regression(
            standard(cancer), diagnoses
        ),
        "robust, diabetes": experiments.robust_regression(*diabetes),
    }


def gaps() -> str:
    """The last iterate's mean gap."""

    def row(name: str, problem: experiments.Problem) -> list[str]:
        ends = (
            experiments.run(
                problem, vcftrl.vcftrl(problem.grad_bound, **each), STEPS, seeds=SEEDS
            ).last.gap
            for each in SETTINGS.values()
        )
        return [name, *(f"{gap[:, -1].mean():.2g}" for gap in ends)]

    return table(["problem", *SETTINGS], (row(*each) for each in problems().items()))


def first_useful_steps() -> str:
    """The first step at which each bound is under the gap at the start."""
    rates = np.arange(1, 10**7 + 1) ** -ALPHA

    def column(distance: float) -> dict[str, str]:
        bowl = experiments.pseudo_huber(distance, 20)
        known = {"distance": distance, "grad_bound": bowl.grad_bound}
        start = float(bowl.objective(bowl.start))  # its minimum is 0

        def paper(bound: object, **more: float) -> functools.partial:
            return functools.partial(bound, alpha=ALPHA, **known, **more)

        smooth = paper(
            theory.adaptive_bound, smoothness=bowl.smoothness, noise_std=bowl.noise_std
        )
        sharp = functools.partial(theory.sharp_bound, rates, **known)
        bounds = {
            "Theorem 3, the mean": paper(theory.average_iterate_bound),
            "sharper, the mean": sharp(iterate="average"),
            "sharper, the weighted mean": sharp(iterate="weighted"),
            "Theorem 4, the last iterate": paper(theory.last_iterate_bound),
            "sharper, the last iterate": sharp(iterate="last"),
            "Theorem 27, the mean": lambda steps: smooth(steps) ** (1 / (1 - ALPHA)),
        }
        needed = {name: theory.steps_needed(x, start) for name, x in bounds.items()}
        return {name: f"{steps:.2g}" for name, steps in needed.items()}

    columns = {f"D = {d:,.0f}": column(d) for d in (1.0, 100.0, 1e4)}
    names = next(iter(columns.values()))
    rows = ([name, *(each[name] for each in columns.values())] for name in names)
    return table(["bound", *columns], rows)


if __name__ == "__main__":
    print(gaps(), first_useful_steps(), sep="\n\n")
