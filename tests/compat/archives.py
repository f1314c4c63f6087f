"""The states that each release saved, in one archive for each format.

    python -m tests.compat.archives

That adds the archive of today's format.
"""

import atexit
import functools
import shutil
import sys
import tempfile
from pathlib import Path

from tests.compat import checkpointing, upgrading
from vcftrl._numerics._report import FORMAT

ARCHIVES = Path(__file__).parent / "saved_states"
FORMATS = [f"format-{number}" for number in range(1, FORMAT + 1)]
TODAY = f"format-{FORMAT}"


@functools.cache
def _unpacked(name):
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    shutil.unpack_archive(ARCHIVES / f"{name}.zip", folder)
    return folder


def released(path):
    """Returns a file or folder such as "format-3/all/pickle", unpacked."""
    name, *parts = path.split("/")
    return _unpacked(name).joinpath(*parts)


if __name__ == "__main__":
    if (ARCHIVES / f"{TODAY}.zip").exists():
        sys.exit(f"{TODAY}.zip exists, and what a release saved is never replaced.")
    with tempfile.TemporaryDirectory() as scratch:
        checkpointing.save(Path(scratch))
        upgrading.save(Path(scratch) / "all")
        shutil.make_archive(ARCHIVES / TODAY, "zip", scratch)
