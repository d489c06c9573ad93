"""Frames as a vtkMultiBlockDataSet: one image per camera, with the calibration in field data."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet, vtkImageData, vtkMultiBlockDataSet

from jointpiv.cameras.packing import pack, unpack
from jointpiv.errors import InputError
from jointpiv.recording.frames import Frames
from jointpiv.results.vtk.arrays import add_array, add_json, get_array, get_json
from jointpiv.settings import Settings
from jointpiv.volume import Volume

_EXPOSURES = ("first_exposure", "second_exposure")


def frames_to_vtk(frames: Frames, settings: Settings) -> Any:
    """The images are laid out upright and side by side over the volume, so one view suits them and the results."""
    blocks, volume = vtkMultiBlockDataSet(), frames.volume
    across = int(np.ceil(np.sqrt(len(frames.images))))
    tile = 1.03 * np.max([each.shape[:0:-1] for each in frames.images], axis=0)
    extent = tile * (across, -(-len(frames.images) // across))
    pixel = volume.size[:2].max() / extent.max()
    for k, images in enumerate(frames.images):
        image = vtkImageData()
        image.SetDimensions(images.shape[2], images.shape[1], 1)
        image.SetSpacing(pixel, pixel, pixel)
        image.SetOrigin(
            *(volume.centre[:2] + pixel * (tile * (k % across, -1 - k // across) + extent * (-0.5, 0.5))),
            volume.centre[2],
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
            add_array(image.GetPointData(), name, layer[::-1].astype(plain).ravel())
        image.GetPointData().SetActiveScalars(_EXPOSURES[0])
        add_json(image.GetFieldData(), "calibration", pack(frames.cameras[k]))
        blocks.SetBlock(k, image)
        blocks.GetMetaData(k).Set(vtkCompositeDataSet.NAME(), f"camera {k + 1}")
    facts = {"dt": frames.dt, "particle_count": frames.particle_count, "source": frames.source}
    add_json(
        blocks.GetFieldData(),
        "experiment",
        {"volume": [volume.min.tolist(), volume.max.tolist()], "facts": facts, "settings": asdict(settings)},
    )
    return blocks


def frames_from_vtk(blocks: Any) -> tuple[Frames, Settings]:
    """The inverse of `frames_to_vtk`."""
    experiment = get_json(blocks.GetFieldData(), "experiment")
    images = [blocks.GetBlock(k) for k in range(blocks.GetNumberOfBlocks())]
    if experiment is None or not all(
        isinstance(each, vtkImageData) and get_json(each.GetFieldData(), "calibration") for each in images
    ):
        raise InputError(
            "the input is not a recording. Apply this filter to an experiment file opened with the JointPIV Reader."
        )

    def layer(image: Any, name: str) -> Any:
        values = get_array(image.GetPointData(), name)
        return None if values is None else values.reshape(image.GetDimensions()[1::-1])[::-1]

    frames = Frames(
        [np.array([each for name in _EXPOSURES if (each := layer(image, name)) is not None]) for image in images],
        [unpack(get_json(image.GetFieldData(), "calibration")) for image in images],
        Volume(*experiment["volume"]),
        backgrounds=[layer(image, "background") for image in images],
        masks=[layer(image, "mask") for image in images],
        **experiment["facts"],
    )
    return frames, Settings(**experiment["settings"])
