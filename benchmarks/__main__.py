"""Trains models with vcftrl and its rivals, and rewrites the manual's tables.

    python -m benchmarks [--only STAGE ...] [--on TIER_OR_WORKLOAD ...] [--refresh]
    python -m benchmarks --report
    python -m benchmarks --stale
    python -m benchmarks --quick

Every finished run is saved, and a pass makes only those that are missing.
"""

import argparse
import sys

from benchmarks.harness import passes, plan
from benchmarks.harness.commits import UncommittedError
from benchmarks.reports import check, pages, stale


def main() -> None:
    """Runs the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a short check")
    mode.add_argument("--report", action="store_true", help="only rewrite the manual")
    mode.add_argument("--stale", action="store_true", help="list what is out of date")
    mode.add_argument(
        "--only",
        nargs="+",
        choices=plan.STAGES | plan.ON_REQUEST,
        default=list(plan.STAGES),
        help="run these stages; confirm runs vcftrl on the workloads set aside",
    )
    parser.add_argument(
        "--on",
        nargs="+",
        choices=plan.TIERS | plan.WORKLOADS,
        default=list(plan.TIERS),
        metavar="NAME",
        help=f"these workloads, or tiers among: {', '.join(plan.TIERS)}",
    )
    parser.add_argument(
        "--refresh",
        action="store_true",
        help="also repeat our runs from before the last change to the optimizers",
    )
    parser.add_argument("--jobs", type=int, help="processes; by default, one a core")
    arguments = parser.parse_args()
    if arguments.jobs is not None and arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    if arguments.quick or arguments.stale:
        found = check.faults() if arguments.quick else stale.findings()
        sys.exit("\n".join(found) or 0)
    if not arguments.report:
        try:
            passes.run(arguments.only, arguments.on, arguments.jobs, arguments.refresh)
        except UncommittedError as error:
            sys.exit(str(error))
    pages.rewrite()


if __name__ == "__main__":
    main()
