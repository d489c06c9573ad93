"""Records the installed release in tests/stored/VERSION: its interface, and small files that it wrote.

Run it once for each release. test_releases.py and test_paraview.py hold every later version to all of them.
"""

import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import tifffile

import jointpiv
from interface import interface
from jointpiv.cli.main import main
from jointpiv.synthetic.time_series import TimeSeries

TESTS = Path(__file__).resolve().parent
CASE = TimeSeries(ppp=0.03, size=(72, 64, 56), flow="vortices", exposures=5, noise=0.0, seed=4)


def record_recording():
    experiment = CASE.write(Path("recording"))
    for path in Path("recording").glob("cam*/*.tif"):
        tifffile.imwrite(path, tifffile.imread(path), compression="zlib")
    camera = CASE.views[0][0]
    jointpiv.save_camera("recording/camera_1.json", camera, CASE.volume)
    Path("recording/markers_cam1.txt").unlink()
    text = experiment.read_text().replace("markers_cam1.txt", "camera_1.json")
    experiment.write_text(f'version = 1\nsequence = "time-resolved"\n{text}\n[settings]\ngrid_spacing = 0.6\n')
    points = CASE.volume.lattice(3)
    np.savetxt("projections.txt", np.c_[points, camera.project(points)], "%.5f", header="X Y Z x y of camera 1")


def record_results():
    assert main(["run", "recording/experiment.toml", "-o", "results", "-q"]) == 0
    assert main(["pressure", "results"]) == 0
    shutil.rmtree("results/.jointpiv")  # it serves only to resume
    Path("results/report.html").unlink()  # nothing reads it


def record_states():
    Path("states").mkdir()
    for state in (TESTS.parent / "state_files").glob("*.pvsm"):
        Path("states", f"{state.name}.gz").write_bytes(gzip.compress(state.read_bytes(), mtime=0))


if __name__ == "__main__":
    folder = TESTS / "stored" / jointpiv.__version__
    folder.mkdir()
    os.chdir(folder)
    lines = (f" {json.dumps(name)}: {json.dumps(promise)}" for name, promise in sorted(interface().items()))
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    record_recording()
    record_results()
    record_states()
