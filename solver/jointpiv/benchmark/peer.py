"""OpenLPT's iterative particle reconstruction, run on our cases. It finds particles for each exposure, and no flow."""

from __future__ import annotations

import importlib.util
import os
from pathlib import Path

import numpy as np
import tifffile
from scipy import linalg
from scipy.spatial.transform import Rotation

from jointpiv.compute.threads import thread_count
from jointpiv.outputs import Particles
from jointpiv.recording.frames import Frames
from jointpiv.synthetic.case import VOXEL, Case

_GREY_STEP = 64  # OpenLPT takes 8 bits

# Its tracer settings, in the order of its file. Tracking is not used; four loops at 0.6 px are what matters.
_TRACER = (10, 4, 30, 0.25, 51, 51, 51, 25, 4, 4, 0.1, 0.6, 0.6, 0, 2, 25, 2)


def is_installed() -> bool:
    """Whether OpenLPT can be imported."""
    return importlib.util.find_spec("pyopenlpt") is not None


def run_openlpt(case: Case, frames: Frames, folder: Path) -> Particles:
    """Both exposures are reconstructed, as a pair needs; the first one's particles are returned."""
    import pyopenlpt

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it prints from C++; this process is the peer's alone
    folder.mkdir(exist_ok=True)
    images = [np.minimum(image // _GREY_STEP, 255).astype(np.uint8) for image in frames.images]
    cameras = []
    listings = []
    for k, ((camera, shape), pair) in enumerate(zip(case.views, images, strict=True)):
        cameras.append(_write(folder / f"camera{k}.txt", _camera_rows(camera.matrix, shape)))
        for t, image in enumerate(pair):
            tifffile.imwrite(folder / f"image{k}_{t}.tif", image)
        listings.append(_write(folder / f"images{k}.txt", [folder / f"image{k}_{t}.tif" for t in (0, 1) * 5]))
    tracer = _write(folder / "tracer.txt", list(_TRACER))
    bounds = np.column_stack([case.volume.min, case.volume.max]).ravel()
    head = [(0, 1), 1, thread_count(), len(cameras), *((path, 255) for path in cameras), *listings]
    config = _write(folder / "config.txt", [*head, bounds, VOXEL, f"{folder}/", "Tracer", tracer, (0, -1), "-", "-"])

    basic = pyopenlpt.BasicSetting()
    settings = pyopenlpt.TracerConfig()
    basic.readConfig(config)
    settings.readConfig(tracer, basic)
    models = [pyopenlpt.Camera(path) for path in cameras]
    found = [
        pyopenlpt.IPR(models).runIPR(settings, [pyopenlpt.Image.from_numpy(pair[t]) for pair in images]) for t in (0, 1)
    ]
    return Particles(
        np.array([[particle._pt_center[axis] for axis in range(3)] for particle in found[0]]).reshape(-1, 3)
    )


def _camera_rows(matrix: np.ndarray, shape: tuple[int, int]) -> list[object]:
    """Our generator's cameras have square pixels and a proper rotation."""
    upper, rotation = linalg.rq(matrix[:, :3])
    flips = np.diag(np.sign(np.diag(upper)))
    intrinsics = upper @ flips
    rotation = flips @ rotation
    translation = np.linalg.solve(intrinsics, matrix[:, 3])
    pose = [Rotation.from_matrix(rotation).as_rotvec(), *rotation, *rotation.T, translation, -translation @ rotation]
    return ["PINHOLE", "None", "None", shape, *(intrinsics / intrinsics[2, 2]).round(9), (0,) * 5, *pose]


def _write(path: Path, rows: list[object]) -> str:
    path.write_text("".join(",".join(map(str, np.ravel(np.array(row, dtype=object)))) + "\n" for row in rows))
    return str(path)
