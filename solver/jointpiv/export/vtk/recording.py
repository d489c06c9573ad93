"""Frames as a vtkMultiBlockDataSet: one image per camera, with the calibration in field data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet, vtkImageData, vtkMultiBlockDataSet

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.packing import pack, unpack
from jointpiv.errors import InputError
from jointpiv.export.vtk.arrays import add_array, add_json, add_units, get_array, get_json, get_units
from jointpiv.export.vtk.surfaces import add_walls, get_walls
from jointpiv.images.cleaning import CleanImages
from jointpiv.images.flags import MASKED
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall

_EXPOSURES = ("first_exposure", "second_exposure")


def frames_to_vtk(
    frames: Frames, settings: Settings, markers: Sequence[np.ndarray | None] = (), gaps: bool = False
) -> Any:
    """The images are laid out upright and side by side over the volume, so one view suits them and the results.

    Each has the field array "volume", by whose six components ParaView's menu knows a recording. `gaps` says that
    the recording's times jump where it has lost frames.
    """
    blocks = vtkMultiBlockDataSet()
    volume = frames.volume
    across = int(np.ceil(np.sqrt(len(frames.images))))
    tile = 1.03 * np.max([image.shape[:0:-1] for image in frames.images], axis=0)
    extent = tile * (across, -(-len(frames.images) // across))
    pixel = volume.size[:2].max() / extent.max()
    for k, images in enumerate(frames.images):
        image = vtkImageData()
        image.SetDimensions(images.shape[2], images.shape[1], 1)
        image.SetSpacing(pixel, pixel, pixel)
        image.SetOrigin(
            *(volume.centre[:2] + pixel * (tile * (k % across, -1 - k // across) + extent * (-0.5, 0.5))),
            volume.centre[2] - k * pixel,  # a flat scene would lock ParaView's view in 2D
        )
        layers = dict(zip(_EXPOSURES, images, strict=False))
        for name, given in (("background", frames.backgrounds), ("mask", frames.masks)):
            if given is not None and given[k] is not None:
                layers[name] = np.asarray(given[k])
        for name, layer in layers.items():
            plain = (
                np.uint8
                if layer.dtype == bool
                else np.float32
                if layer.dtype == np.float16
                else layer.dtype.newbyteorder("=")
            )
            _add_layer(image, name, layer.astype(plain))
        image.GetPointData().SetActiveScalars(_EXPOSURES[0])
        add_json(image.GetFieldData(), "calibration", pack(frames.cameras[k]))
        add_array(image.GetFieldData(), "volume", np.c_[volume.min, volume.max].reshape(1, 6))
        if markers and (own := markers[k]) is not None:
            add_array(image.GetFieldData(), "markers", own)
        blocks.SetBlock(k, image)
        blocks.GetMetaData(k).Set(vtkCompositeDataSet.NAME(), f"camera {k + 1}")
    facts = {name: getattr(frames, name) for name in ("dt", "particle_count", "source", "double_frame", "check_timing")}
    add_json(
        blocks.GetFieldData(),
        "experiment",
        {
            "volume": [volume.min.tolist(), volume.max.tolist()],
            "facts": facts,
            "settings": asdict(settings),
            "gaps": gaps,
        },
    )
    add_walls(blocks.GetFieldData(), frames.walls)
    return add_units(blocks, frames.units)


def frames_from_vtk(blocks: Any) -> tuple[Frames, Settings]:
    """The inverse of `frames_to_vtk`."""
    if not is_recording(blocks):
        raise InputError(
            "the input is not a recording. Apply this filter to an experiment file opened with the JointPIV Reader; "
            "a target file has no images of particles."
        )
    experiment = get_json(blocks.GetFieldData(), "experiment")
    images = _images(blocks)

    def layer(image: Any, name: str) -> Any:
        values = get_array(image.GetPointData(), name)
        return None if values is None else values.reshape(image.GetDimensions()[1::-1])[::-1]

    frames = Frames(
        [np.array([each for name in _EXPOSURES if (each := layer(image, name)) is not None]) for image in images],
        [unpack(get_json(image.GetFieldData(), "calibration")) for image in images],
        Volume(*experiment["volume"]),
        backgrounds=[layer(image, "background") for image in images],
        masks=[layer(image, "mask") for image in images],
        walls=get_walls(blocks.GetFieldData()),
        units=get_units(blocks),
        **experiment["facts"],
    )
    return frames, Settings(**experiment["settings"])


def is_recording(data: Any) -> bool:
    """Whether a data object has what `frames_to_vtk` gives it."""
    return (
        isinstance(data, vtkMultiBlockDataSet)
        and data.GetFieldData().HasArray("experiment")
        and all(
            isinstance(image, vtkImageData) and image.GetFieldData().HasArray("calibration") for image in _images(data)
        )
    )


def has_gaps(blocks: Any) -> bool:
    """What `frames_to_vtk` was told."""
    return bool(get_json(blocks.GetFieldData(), "experiment").get("gaps"))


def markers_from_vtk(blocks: Any) -> list[np.ndarray]:
    """Each camera's (n, 5) rows of X Y Z x y, of which there may be none."""
    found = (get_array(image.GetFieldData(), "markers") for image in _images(blocks))
    return [np.empty((0, 5)) if markers is None else markers for markers in found]


def with_cleaned(blocks: Any, cleaned: Sequence[CleanImages]) -> Any:
    """A shallow copy of a recording, with its cleaned images."""
    blocks = _copy(blocks)
    for image, of_camera in zip(_images(blocks), cleaned, strict=True):
        for name, layer in zip(("first_cleaned", "second_cleaned"), of_camera.images, strict=False):
            _add_layer(image, name, layer)
        _add_layer(image, "used", (of_camera.flags[0] != MASKED).astype(np.uint8))
        image.GetPointData().SetActiveScalars("first_cleaned")
    return blocks


def with_cameras(blocks: Any, cameras: Sequence[Camera], disparity: tuple[float, float] | None) -> Any:
    """A shallow copy of a recording, with other cameras."""
    blocks = _copy(blocks)
    for image, camera in zip(_images(blocks), cameras, strict=True):
        add_json(image.GetFieldData(), "calibration", pack(camera))
    if disparity:
        add_array(blocks.GetFieldData(), "disparity", np.array(disparity))
    return blocks


def with_walls(blocks: Any, walls: Sequence[Wall]) -> Any:
    """A shallow copy of a recording, with these walls. Those that it has come first among them."""
    blocks = _copy(blocks)
    add_walls(blocks.GetFieldData(), walls)
    return blocks


def _images(blocks: Any) -> list[Any]:
    return [blocks.GetBlock(k) for k in range(blocks.GetNumberOfBlocks())]


def _add_layer(image: Any, name: str, layer: np.ndarray) -> None:
    add_array(image.GetPointData(), name, layer[::-1].ravel())


def _copy(blocks: Any) -> Any:
    """Older versions of VTK share the blocks themselves in a shallow copy."""
    (copy := vtkMultiBlockDataSet()).ShallowCopy(blocks)
    for k, image in enumerate(_images(blocks)):
        (own := vtkImageData()).ShallowCopy(image)
        copy.SetBlock(k, own)
    return copy
