"""`python -m vcftrl`: ours beside SGD and tuned Adam, 1 to 10⁶ from the minimum."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import optax

import vcftrl
from vcftrl import experiments
from vcftrl.experiments import Result, _arguments
from vcftrl.experiments._extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DISTANCES = 10.0 ** np.arange(7)
_FEATURED = 4  # the index of the distance whose whole run is plotted
_GRAD_BOUND = 2.0  # a slope of at most 1, plus noise of norm 1
_ROW = "{:>10}" + 4 * "  {:>14}" + "  {:>11}"


def main(argv: Sequence[str] | None = None) -> None:
    """Prints the table, and saves the plot if asked to."""
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        for name in ("steps", "seeds", "dimension"):
            _arguments.whole_number(f"--{name}", getattr(args, name))
        ours = vcftrl.vcftrl(_GRAD_BOUND, args.alpha)
        figure = None if args.plot is None else _figure_for(args.plot)
    except (ValueError, ModuleNotFoundError) as error:
        parser.error(str(error))

    rates = vcftrl.schedules.polynomial(args.alpha)
    optimizers = {
        "vcftrl": ours,
        "parameter_free": vcftrl.parameter_free(args.steps),
        "SGD": optax.sgd(lambda count: rates(count) / _GRAD_BOUND),
        "tuned Adam": lambda rate: optax.adam(
            optax.linear_schedule(rate, 0, args.steps)
        ),
    }
    print(
        f"Pseudo-Huber loss in {args.dimension}-D with unit noise, {args.steps:,} "
        f"steps, mean of {args.seeds:,} seeds.\nvcftrl and SGD use the rates "
        f"t^-{args.alpha:g} / {_GRAD_BOUND:g}. Adam's decays to 0, and is tuned anew "
        "at each distance.\n\nThe final gap F - F*:\n"
    )
    print(_ROW.format("distance", *optimizers, "Adam's rate"), flush=True)
    results: dict[str, list[Result]] = {name: [] for name in optimizers}
    for distance in _DISTANCES:
        problem = experiments.pseudo_huber(distance, args.dimension, noise_std=1.0)
        found = experiments.compare(problem, optimizers, args.steps, seeds=args.seeds)
        for name, result in found.items():
            results[name].append(result)
        gaps = (f"{x.last.objective[:, -1].mean():.2e}" for x in found.values())
        rate = f"{found.rates['tuned Adam']:.2g}"
        print(_ROW.format(f"{distance:,.0f}", *gaps, rate), flush=True)

    if figure is not None:
        _draw(figure, results)
        figure.savefig(args.plot, dpi=130)
        print(f"\nSaved {args.plot}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m vcftrl",
        description="Runs vcftrl, parameter_free, SGD and tuned Adam on a noisy bowl "
        "whose minimizer is 1 to 1,000,000 away, and prints where each ends.",
    )
    for flag, default, meaning in (
        ("--steps", 10_000, "steps in each run"),
        ("--seeds", 32, "runs of each optimizer at each distance"),
        ("--dimension", 10, "number of parameters"),
        ("--alpha", 0.55, "exponent of the rates, above 0.5 and at most 1"),
    ):
        parser.add_argument(
            flag, type=type(default), default=default, help=f"{meaning} ({default})"
        )
    parser.add_argument(
        "--plot", type=Path, metavar="PATH", help="save a plot; needs matplotlib"
    )
    return parser


def _figure_for(path: Path) -> "Figure":
    """An empty figure, once it is clear that it can be saved at `path`."""
    figure = import_extra("matplotlib.figure", "--plot").Figure(
        figsize=(10, 4.6), layout="constrained"
    )
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats or path.is_dir():
        raise ValueError(f"--plot must name a picture, such as demo.png, got {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot names a folder that does not exist: {path.parent}.")
    return figure


def _draw(figure: "Figure", results: dict[str, list[Result]]) -> None:
    left, right = figure.subplots(1, 2)
    featured = {name: runs[_FEATURED] for name, runs in results.items()}
    experiments.plot_gap(featured, left)
    left.set_title(f"Minimizer {_DISTANCES[_FEATURED]:,.0f} away")
    experiments.plot_gap_by_distance(results, right)
    right.set_title(f"After {featured['vcftrl'].steps[-1]:,} steps")


if __name__ == "__main__":
    main()
