"""jointpiv beside OpenLPT's Shake-The-Box, on OpenLPT's own example, with the same threads. Linux only.

    pip install --no-deps openlpt==2.2.4
    python scripts/beside_openlpt.py FOLDER

FOLDER holds test/inputs/test_STB, as OpenLPT's repository does. It is only read.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from jointpiv.compute.threads import thread_count

_LONG = 10  # frames


def timed(folder: Path, *command: str) -> tuple[float, list[float]]:
    """The seconds that a command takes, and its largest memory in each quarter of that time, in GB."""
    start = time.perf_counter()
    sizes = []
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            sizes.append(int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
            time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    return time.perf_counter() - start, [max(part) / 1e9 for part in np.array_split(sizes, 4)]


def long_tracks(table: Path, column: str) -> int:
    header, *rows = (line.split(",") for line in table.read_text().splitlines())
    return sum(count >= _LONG for count in Counter(row[header.index(column)] for row in rows).values())


def main(source: Path, scratch: Path) -> None:
    folder = scratch / "example"
    theirs = scratch / "test" / "results" / "test_STB"
    shutil.copytree(source / "test" / "inputs", folder / "test" / "inputs", copy_function=shutil.copyfile)
    theirs.mkdir(parents=True)
    config = (source / "test" / "inputs" / "test_STB" / "config.txt").read_text()
    (folder / "config.txt").write_text(re.sub(r"(Number of Threads.*\n)\d+", rf"\g<1>{thread_count()}", config))

    jointpiv = (sys.executable, "-m", "jointpiv", "run", "config.txt", "-q")
    timed(folder, *jointpiv, "--pairs", "0:3", "-o", "warming-up")  # so that no compiling is timed
    runs = {
        "jointpiv": timed(folder, *jointpiv, "-o", "ours"),
        "OpenLPT": timed(folder, sys.executable, "-c", "import pyopenlpt; pyopenlpt.run('./config.txt')"),
    }
    timed(folder, *jointpiv, "-o", "ours", "--format", "csv")
    ended = [path for kind in ("ExitTrack", "LongTrack*") for path in theirs.glob(f"ConvergeTrack/{kind}_49.csv")]
    counts = long_tracks(folder / "ours" / "tracks.csv", "id"), sum(long_tracks(path, "TrackID") for path in ended)
    for (name, (seconds, sizes)), count in zip(runs.items(), counts, strict=True):
        memory = ", ".join(f"{size:.2f}" for size in sizes)
        print(f"{name}: {count:,} tracks of {_LONG} frames or more, {seconds:.1f} s on {thread_count()} threads")
        print(f"  GB in each quarter of the run: {memory}")


if len(sys.argv) != 2:
    sys.exit(__doc__)
with tempfile.TemporaryDirectory() as name:
    main(Path(sys.argv[1]), Path(name))
