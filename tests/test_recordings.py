import platform
import sys
import unicodedata
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile

from jointpiv import InputError, open_recording
from jointpiv.images.formats import count_pages, read_image
from support import SMALL, edit

GREY = np.random.default_rng(0).integers(0, 256, (24, 40)).astype(np.uint8)
DEEP = GREY.astype(np.uint16) * 257
WRITERS = {
    "plain.tif": (DEEP, lambda path: tifffile.imwrite(path, DEEP)),
    "big-endian.tif": (DEEP, lambda path: tifffile.imwrite(path, DEEP, byteorder=">")),
    "lzw.0": (GREY, lambda path: tifffile.imwrite(path, GREY, compression="lzw")),
    "twelve-bits.tif": (DEEP >> 4, lambda path: tifffile.imwrite(path, DEEP >> 4, bitspersample=12)),
    "float.tiff": (GREY / 4, lambda path: tifffile.imwrite(path, (GREY / 4).astype(np.float32), compression="zlib")),
    "rgb.tif": (GREY, lambda path: tifffile.imwrite(path, np.dstack([GREY] * 3))),
    "deep.png": (DEEP, lambda path: path.write_bytes(imagecodecs.png_encode(DEEP))),
    "rgba.PNG": (GREY, lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([GREY] * 3 + [GREY | 255])))),
    "grey.bmp": (GREY, lambda path: path.write_bytes(imagecodecs.bmp_encode(GREY))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_images_are_read_whole_or_refused(name, tmp_path):
    expected, write = WRITERS[name]
    write(path := tmp_path / name)
    assert np.array_equal(read_image(path), expected)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=f"{name}: .*cut off"):
        read_image(path)


def test_davis_images_name_the_optional_library(tmp_path, monkeypatch):
    (path := tmp_path / "B00001.im7").write_bytes(b"\0\0\0\0")
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    with pytest.raises(InputError, match="pip install lvpyio"):
        read_image(path)


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="lvpyio is not installed here")
def test_davis_images_that_lavisions_library_wrote_are_read(tmp_path):
    import lvpyio

    path = tmp_path / "B00001.im7"
    lvpyio.write_buffer(lvpyio.arrays_to_buffer([DEEP, DEEP[::-1].copy()]), str(path))
    assert count_pages(path) == 2
    assert np.array_equal(read_image(path, 1), DEEP[::-1])
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="cut off or damaged"):
        read_image(path)


def test_huge_images_are_refused_before_they_are_decoded(tmp_path):
    data = bytearray(imagecodecs.png_encode(GREY))
    data[16:24] = (100_000).to_bytes(4, "big") * 2
    (tmp_path / "huge.png").write_bytes(data)
    with pytest.raises(InputError, match="more than the limit"):
        read_image(tmp_path / "huge.png")


AS_TYPED = {
    "utf-16": lambda text: text.encode("utf-16"),
    "byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "windows paths": lambda text: text.replace("/", "\\").replace('"markers', '".\\markers').encode(),
    "doubled backslashes": lambda text: text.replace("/", "\\\\").encode(),
    "upper case": lambda text: text.upper().encode(),
    "curly quotes": lambda text: text.replace('= "', "= \u201c").replace('"', "\u201d").encode("cp1252"),
    "decimal commas": lambda text: "\n".join(
        line if '"' in line else line.replace(",", ";").replace(".", ",") for line in text.split("\n")
    ).encode(),
}


@pytest.mark.parametrize("retype", AS_TYPED.values(), ids=AS_TYPED)
def test_experiment_files_as_people_save_them(retype, experiment, frames):
    experiment.write_bytes(retype(experiment.read_text()))
    read = open_recording(experiment)[0]
    assert read.dt == SMALL.dt
    assert read.volume.min == pytest.approx(SMALL.volume.min)
    assert all(np.array_equal(*pair) for pair in zip(read.images, frames.images, strict=True))


def test_accents_spaces_and_brackets_in_folders(experiment, frames):
    (experiment.parent / "cam1").rename(experiment.parent / unicodedata.normalize("NFD", "caméra [1] ü"))
    experiment.write_bytes(experiment.read_text().replace("cam1/", "caméra [1] ü/").encode())
    assert np.array_equal(open_recording(experiment)[0].images[0], frames.images[0])


def in_series(folder, images):
    for n, image in enumerate(images):
        tifffile.imwrite(folder / f"frame{8 + n}.tif", image)


def as_a_and_b(folder, images):
    for n, image in enumerate(images):
        tifffile.imwrite(folder / f"shot{n // 2}_{'AB'[n % 2]}.tif", image)


def in_twos(join):
    def write(folder, images):
        for n in range(0, len(images), 2):
            tifffile.imwrite(folder / f"shot{n}.tif", join(images[n : n + 2]))

    return write


def in_one_file(folder, images):
    tifffile.imwrite(folder / "all.tif", images)


CONSECUTIVE = [(n, n + 1) for n in range(5)]
SEPARATE = [(0, 1), (2, 3), (4, 5)]


@pytest.mark.parametrize(
    ("write", "keys", "pairs"),
    [
        (in_series, "", CONSECUTIVE),
        (in_series, "stride = 2", [(0, 2), (2, 4)]),
        (in_series, 'sequence = "double-frame"', SEPARATE),
        (as_a_and_b, "", SEPARATE),
        (as_a_and_b, "stride = 2", SEPARATE[::2]),
        (in_twos(np.array), "", SEPARATE),
        (in_twos(np.vstack), 'sequence = "stacked"', SEPARATE),
        (in_one_file, "", CONSECUTIVE),
    ],
)
def test_sequences(write, keys, pairs, experiment):
    case = replace(SMALL, exposures=6, ppp=0.005)
    for k in range(4):
        for old in (folder := experiment.parent / f"cam{k + 1}").iterdir():
            old.unlink()
        write(folder, case.images(k))
    edit(experiment, "dt =", f"{keys}\ndt =")
    recording = open_recording(experiment)
    assert len(recording) == len(pairs)
    assert recording.dt == SMALL.dt * (pairs[0][1] - pairs[0][0])
    assert np.array_equal(recording[-1].images[2], case.images(2)[list(pairs[-1])])


def test_second_exposures_in_files_of_their_own(experiment, frames):
    edit(experiment, '"cam1/*.tif"', '"cam1/0001.tif"\nsecond_images = "cam1/0000.tif"')
    assert np.array_equal(open_recording(experiment)[0].images[0], frames.images[0][::-1])


def test_openptvs_splitter_gives_each_camera_its_quarter_clockwise(tmp_path):
    names = "".join(f"--- cal/cam{k}.tif " for k in range(4))
    files = {
        "parameters/ptv.par": f"4 {names}1 0 1 40 24 0.02 0.02 0 1 1 1 0".replace(" ", "\n"),
        "parameters/sequence.par": "img/frame%d.tif\n--\n--\n--\n1\n2\n",
        "parameters/criteria.par": "-1 -1 1 1 -1 1 0.3 0.3 0.02 0.02 33 0.06".replace(" ", "\n"),
    }
    for k, yaw in enumerate((-0.5, -0.2, 0.2, 0.5)):
        cos, sin = np.cos(yaw), np.sin(yaw)
        matrix = f"{cos} 0 {sin}\n0 1 0\n{-sin} 0 {cos}"
        files[f"cal/cam{k}.tif.ori"] = f"{300 * sin} 0 {300 * cos}\n0 {yaw} 0\n\n{matrix}\n\n0 0\n50\n\n0 0 100\n"
        files[f"cal/cam{k}.tif.addpar"] = "0 0 0 0 0 1 0"
    for name in [*files, "img/frame1.tif"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for frame in (1, 2):
        tifffile.imwrite(tmp_path / f"img/frame{frame}.tif", np.block([[DEEP, DEEP // 2], [DEEP // 4, DEEP // 3]]))
    views = open_recording(tmp_path)[0].images
    assert all(np.array_equal(view[1], DEEP // k) for k, view in enumerate(views, 1))
    edit(tmp_path / "parameters/ptv.par", "40\n24", "80\n48")
    with pytest.raises(InputError, match="not four views of 80 x 48"):
        open_recording(tmp_path)
