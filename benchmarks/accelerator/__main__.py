"""Times and checks the optimizers, beside their rivals, on the backend that JAX finds.

    python -m benchmarks.accelerator [PART ...] [--size full|toy] [--out FOLDER]

It installs and downloads nothing. Each part keeps a JSON file up to date, row by row.
The exit status is 1 if a row failed or a part crashed; all the rest still runs.
"""

import argparse
import importlib
import sys
import time
import traceback
from pathlib import Path

import jax

from benchmarks.accelerator import record
from benchmarks.accelerator.sizes import SIZES
from benchmarks.harness.runs import RESULTS
from benchmarks.harness.training import CACHE
from benchmarks.reports.markdown import records

PARTS = "soundness", "training", "steps", "seeds"  # the most valuable first


def run(part: str, size: str, folder: Path) -> bool:
    """Measures, saves and prints one part, and says whether all went well."""
    began, rows, path = time.perf_counter(), [], folder / f"{part}.json"
    head = record.machine() | {"sizes": SIZES[size]._asdict()}

    def save(status: str) -> None:
        seconds = round(time.perf_counter() - began, 1)
        record.write(path, head | {"status": status, "seconds": seconds, "rows": rows})

    try:
        # Only now, so that a package that one part lacks stops no other.
        module = importlib.import_module(f"benchmarks.accelerator.{part}")
        for row in module.measure(SIZES[size]):
            rows.append(row)
            save("unfinished")
        status = "passed" if all(row.get("passed", True) for row in rows) else "failed"
    except Exception as error:
        traceback.print_exc()
        status = f"crashed with {type(error).__name__}"
    save(status)
    seconds = time.perf_counter() - began
    print(f"\n{part}: {status}, in {seconds:.0f} s\n\n{records(rows)}", flush=True)
    return status == "passed"


def main(argv: list[str] | None = None) -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accelerator",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"among {PARTS}")
    parser.add_argument(
        "--size", choices=SIZES, help="by default toy on a CPU, else full"
    )
    parser.add_argument("--out", type=Path, help="the folder for the results")
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"{sorted(unknown)} not among the parts, {PARTS}")
    size = options.size or ("toy" if jax.default_backend() == "cpu" else "full")
    usual = (RESULTS if size == "full" else CACHE) / "accelerator" / record.card()
    folder = options.out or usual
    jax.config.update("jax_enable_compilation_cache", False)  # compile times are cold
    print(f"{size} sizes on {jax.devices()[0].device_kind}; results go to {folder}")
    passed = [run(part, size, folder) for part in options.parts or PARTS]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
