"""Compares the optimizers on every fit, and rewrites the manual's tables.

    python -m benchmarks.fits [FIT ...]

Each fit's table is saved as a CSV file, and one that is there is not made again.
"""

import argparse
from typing import Any

import optax
from optax import contrib

import vcftrl
from benchmarks.fits.suite import FITS, STEPS
from benchmarks.reports import fits, pages
from vcftrl import experiments

_SEEDS = 8
_PICTURED = "logistic-cancer"


def optimizers(grad_bound: float | None) -> dict[str, Any]:
    """Functions of a rate are tuned. With no known G, `vcftrl` estimates it."""

    def decaying(rate: Any) -> optax.Schedule:
        return optax.linear_schedule(rate, 0.0, STEPS)

    return {
        "parameter_free(total_steps)": vcftrl.parameter_free(STEPS),
        "parameter_free()": vcftrl.parameter_free(),
        "vcftrl(G)": vcftrl.vcftrl(grad_bound),
        "vcftrl(G), adaptive": vcftrl.vcftrl(grad_bound, schedule="adaptive"),
        "tuned Adam with decay": lambda rate: optax.adam(decaying(rate)),
        "tuned SGD with decay": lambda rate: optax.sgd(decaying(rate)),
        "tuned AdaGrad": optax.adagrad,
        "Prodigy with decay": contrib.prodigy(decaying(1.0)),
        "Mechanic with decay": contrib.mechanize(optax.adam(decaying(1.0))),
        "Prodigy": contrib.prodigy(),
        "COCOB": contrib.cocob(),
        "DoG": contrib.dog(),
        "DoWG": contrib.dowg(),
    }


def measure(name: str) -> None:
    """Runs one fit and saves its table."""
    problem = FITS[name]()
    contenders = optimizers(problem.grad_bound)
    comparison = experiments.compare(
        problem, contenders, STEPS, seeds=_SEEDS, records=2
    )
    frame = comparison.to_frame()
    frame["has_gap"] = problem.gap is not None
    for iterate in ("last", "average"):
        traces = (getattr(result, iterate) for result in comparison.values())
        frame[f"{iterate}_objective"] = [x.objective[:, -1].mean() for x in traces]
    if name == _PICTURED:
        shown = {x: comparison[x] for x in comparison if x in fits.PICTURED}
        ax = experiments.plot_sensitivity(
            experiments.Comparison(shown, comparison.sweeps)
        )
        ax.set_title("Logistic regression on raw measurements of tumours")
        ax.figure.savefig(fits.PICTURE, dpi=110)
    fits.FOLDER.mkdir(exist_ok=True)
    (fits.FOLDER / f"{name}.csv").write_text(frame.to_csv(float_format="%.6g"))
    print(f"{name}: {comparison}\n", flush=True)


def main() -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("fits", nargs="*", metavar="FIT", help="by default, all")
    names = parser.parse_args().fits or list(FITS)
    if unknown := set(names) - FITS.keys():
        parser.error(f"no fit is called {min(unknown)}; there are {', '.join(FITS)}")
    for name in names:
        if not (fits.FOLDER / f"{name}.csv").exists():
            measure(name)
    pages.rewrite()


if __name__ == "__main__":
    main()
