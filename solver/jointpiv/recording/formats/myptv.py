"""MyPTV's params_file.yml. It names one camera's image folder; the others' are found by their cameras' names."""

from __future__ import annotations

from pathlib import Path

import yaml

from jointpiv.errors import InputError
from jointpiv.files.paths import find_file
from jointpiv.files.text import numbers_in
from jointpiv.recording.experiment import CameraFiles, Experiment
from jointpiv.recording.matching import find_images
from jointpiv.volume import Volume

_REGION = "the ROI of its segmentation is not used: all pixels that see the matching's ROI count."


def recognises(path: Path, text: str) -> bool:
    """Whether the name is that of a YAML file."""
    return path.suffix.lower() in (".yml", ".yaml")


def read(path: Path, text: str) -> Experiment:
    """MyPTV stores no time step, so velocities are per frame. A mask is that of the camera that the file names."""
    try:
        steps = {name: step for entry in yaml.load(text, yaml.BaseLoader) for name, step in entry.items()}
        names = [name.strip() for name in steps["matching"]["camera_names"].split(",")]
        bounds = numbers_in(steps["matching"]["ROI"], 6)
        segmentation = steps["segmentation"]
        given = segmentation["images_folder"]
        extension = segmentation["image_extension"]
        start, mask, region = (segmentation.get(key, "None") for key in ("image_start", "mask", "ROI"))
        first = 0 if start == "None" else int(start)
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ValueError):
        raise InputError(
            "it is not a whole MyPTV parameter file: it needs 'matching' with camera_names and ROI, and 'segmentation' "
            "with images_folder and image_extension. Restore those, or draft an experiment file with 'jointpiv init'."
        ) from None
    owner = max((name for name in names if name in given), key=len, default=None)
    cameras = []
    for name in names:
        pattern = f"{given.replace(owner, name) if owner else f'*{name}'}/*{extension}"
        images = find_images(path.parent, pattern)[first:]
        if not images:
            raise InputError(
                f"no image of {name} matches '{pattern}'. Name each camera's folder after its camera, "
                "or use 'jointpiv init'."
            )
        masks = [find_file(path.parent, mask)] if name == owner and Path(mask).suffix[1:].isalpha() else []
        cameras.append(CameraFiles(images, find_file(path.parent, name), masks=masks))
    notes = [] if region == "None" else [_REGION]
    return Experiment(path, cameras, Volume(bounds[0:6:2], bounds[1:6:2]), 1.0, "time-resolved", notes=notes)
