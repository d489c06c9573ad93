import platform
import struct
import subprocess
import sys
from pathlib import Path

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from camera_files import write_b16, write_cine, write_mraw, write_pgm
from jointpiv import InputError
from jointpiv.images.formats import count_pages, datasets_in, film_clock, read_image

GREY = np.random.default_rng(0).integers(0, 256, (24, 40)).astype(np.uint8)
DEEP = GREY.astype(np.uint16) * 257
FILM = np.random.default_rng(1).integers(0, 4096, (5, 24, 40)).astype(np.uint16)
RAINBOW = (127 * (1 + np.cos(np.arange(256) / 20 + np.array([[0], [2], [4]])))).astype(np.uint8)
SHUFFLED = np.random.default_rng(2).permutation(256).astype(np.uint8)


def with_palette(path, indices, palette):
    image = Image.fromarray(indices)
    image.putpalette(palette.T.tobytes())
    image.save(path)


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
    "twelve-bits.pgm": (FILM[0], lambda path: write_pgm(path, FILM[0])),
    "eight-bits.pgm": (GREY, lambda path: Image.fromarray(GREY).save(path)),
    "sixteen-bits.pgm": (DEEP, lambda path: Image.fromarray(DEEP).save(path)),
    "text.pgm": (GREY, lambda path: np.savetxt(path, GREY, "%d", header="P2 40 24 255", comments="")),
    "pco.b16": (DEEP, lambda path: write_b16(path, DEEP)),
    "white-is-zero.tif": (GREY, lambda path: tifffile.imwrite(path, 255 - GREY, photometric="miniswhite")),
    "false-colours.tif": (GREY, lambda path: tifffile.imwrite(path, GREY, colormap=RAINBOW.astype("u2") * 257)),
    "false-colours.png": (GREY, lambda path: with_palette(path, GREY, RAINBOW)),
    "false-colours.bmp": (GREY, lambda path: with_palette(path, GREY, RAINBOW)),
    "shuffled-greys.png": (SHUFFLED[GREY], lambda path: with_palette(path, GREY, np.array([SHUFFLED] * 3))),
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


def frames_of(path, pages=None):
    return np.array([read_image(path, page) for page in pages or range(count_pages(path))])


@pytest.mark.parametrize("suffix", [".tif", ".jpg"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_turned_as_pillow_shows_them(suffix, orientation, tmp_path):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(GREY).save(path := tmp_path / f"turned{suffix}", exif=exif)
    with open(path, "rb") as file:
        assert np.array_equal(read_image(path), ImageOps.exif_transpose(Image.open(file)))


def test_a_cut_off_jpeg_is_refused(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "frame.jpg", quality=95)
    assert np.abs(read_image(path) - GREY.astype(int)).mean() < 3
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut off"):
        read_image(path)


@pytest.mark.parametrize("options", [{"imagej": True}, {"imagej": True, "byteorder": ">"}, {}])
def test_stacks_behind_a_single_page(options, tmp_path):
    tifffile.imwrite(path := tmp_path / "film.tif", FILM, truncate=True, **options)
    assert np.array_equal(frames_of(path), FILM)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut off"):
        frames_of(path)


@pytest.mark.parametrize("marked", [0, 1])
@pytest.mark.parametrize("count", [1, 20])
def test_thumbnails_are_no_frames(marked, count, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "film.tif") as file:
        for n in range(count):
            file.write(FILM[0, ::4, ::4], subfiletype=marked, metadata=None)
            file.write(FILM[n % 5], metadata=None)
    assert np.array_equal(frames_of(path), FILM[np.arange(count) % 5])


def test_b16_is_read_as_pco_tools_reads_it(tmp_path):
    from pco_tools import pco_reader

    write_b16(path := tmp_path / "frame.b16", DEEP)
    assert np.array_equal(read_image(path), pco_reader.load(path))


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_cine_is_read_as_pims_reads_it(bits, tmp_path):
    import pims

    film = FILM >> max(12 - bits, 0)
    write_cine(path := tmp_path / "film.cine", film, bits)
    theirs = np.array(list(pims.Cine(str(path))))
    ours = frames_of(path)
    if bits == 10:  # pims gives the codes, which BT.709 makes from the light
        light = (ours - 64.0) / 4000
        codes = 64 + 950 * np.where(light < 0.018, 4.5 * light, 1.099 * light.clip(0) ** 0.45 - 0.099)
        assert codes[ours < 4095] == pytest.approx(film[ours < 4095], abs=0.6)
    else:
        assert np.array_equal(ours, film)
    assert np.array_equal(theirs, film)


@pytest.mark.filterwarnings("ignore")
def test_mraw_is_read_as_pymraw_writes_and_reads_it(tmp_path):
    import pyMRAW

    for bits, film in ((8, FILM >> 4), (16, FILM)):
        for name in pyMRAW.save_mraw(film, str(tmp_path / f"theirs{bits}.mraw"), bits):
            assert np.array_equal(frames_of(Path(name)), film)
    write_mraw(path := tmp_path / "packed.cihx", FILM)
    assert np.array_equal(frames_of(path), pyMRAW.load_video(str(path))[0])
    path.unlink()
    with pytest.raises(InputError, match=r"no \.cihx or \.cih file"):
        read_image(path.with_suffix(".mraw"))


def test_hdf5_films_are_stacks_or_groups_of_images(tmp_path):
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file.create_dataset("cam1", data=FILM, compression="gzip")
        file["times"] = np.arange(50.0)
        file["cam10/matrix"] = np.eye(4)
        for n, image in enumerate(FILM[::-1], 8):
            file[f"cam10/frame{n}"] = image
    films = datasets_in(path, 2)
    assert list(films) == ["cam1", "cam10"]
    assert np.array_equal(frames_of(path, films["cam1"]), FILM)
    assert np.array_equal(frames_of(path, films["cam10"]), FILM[::-1])


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "rate", "options"),
    [
        ("raw.avi", "rawvideo", "gray", 30, {}),
        ("palette.avi", "rawvideo", "pal8", 30, {}),
        ("deep.mkv", "ffv1", "gray16le", 30, {}),
        ("fast.mkv", "ffv1", "gray", 2500, {}),
        ("film.mp4", "libx264", "yuv420p", 30, {}),
        ("open.mp4", "libx264", "yuv420p", 30, {"x264-params": "open-gop=1:scenecut=0:b-adapt=0"}),
        ("film.mov", "mpeg2video", "yuv420p", 30, {"bf": "2"}),
        ("film.avi", "libx264", "yuv420p", 30, {}),
    ],
)
def test_any_frame_of_a_video_is_the_one_that_playing_it_gives(name, codec, pixels, rate, options, tmp_path):
    grey = "gray16le" if pixels == "gray16le" else "gray"
    palette = np.c_[np.full(256, 255), np.tile(np.arange(256)[:, None], 3)].astype(np.uint8)
    with av.open(str(path := tmp_path / name), "w") as file:
        stream = file.add_stream(codec, rate, options, width=40, height=24, pix_fmt=pixels, gop_size=20)
        for n in range(90):
            image = np.roll(GREY if grey == "gray" else DEEP, n, axis=1) // (1 + n // 40)
            given = ((image, palette), "pal8") if pixels == "pal8" else (image, grey)
            file.mux(stream.encode(av.VideoFrame.from_ndarray(*given)))
        file.mux(stream.encode())
    with av.open(str(path)) as file:
        played = np.array([frame.to_ndarray(format=grey) for frame in file.decode(video=0)])
    assert count_pages(path) == len(played) == 90
    assert played.std() > 10
    order = [58, 0, 1, *range(89, 0, -1), *np.random.default_rng(0).permutation(90)]
    assert np.array_equal(frames_of(path, order), played[order])
    assert np.diff(film_clock(path).times) == pytest.approx(1 / rate, rel=0.03)


def test_a_video_is_turned_as_a_player_shows_it(tmp_path):
    with av.open(str(path := tmp_path / "film.mov"), "w") as file:
        stream = file.add_stream("png", 30, width=40, height=24, pix_fmt="gray")
        file.mux([*stream.encode(av.VideoFrame.from_ndarray(GREY, "gray")), *stream.encode()])
    upright = struct.pack(">9i", 65536, 0, 0, 0, 65536, 0, 0, 0, 2**30)
    clockwise = struct.pack(">9i", 0, 65536, 0, -65536, 0, 0, 0, 0, 2**30)
    path.write_bytes(clockwise.join(path.read_bytes().rsplit(upright, 1)))  # the track's matrix
    assert np.array_equal(read_image(path), np.rot90(GREY, -1))


def test_hdf5_films_are_read_behind_a_users_block_through_links_and_while_open(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["film"] = FILM
    with h5py.File(path := tmp_path / "run.h5", "w", userblock_size=2048) as file:
        file["cam1"] = h5py.ExternalLink("part.h5", "film")
        file["loop"] = h5py.SoftLink("/")
    holding = f"import h5py; file = h5py.File({str(path)!r}, 'a'); file.flush(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", holding], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert np.array_equal(frames_of(path), FILM)
        writer.communicate(b"\n")


def test_matlabs_colour_film_keeps_its_frames(tmp_path):
    with h5py.File(path := tmp_path / "film.mat", "w", userblock_size=512) as file:
        file["film"] = np.stack([FILM.swapaxes(1, 2)] * 3, axis=1)
        file["film"].attrs["MATLAB_class"] = "uint16"
    assert np.array_equal(frames_of(path), FILM)


def test_a_filter_that_hdf5_lacks_is_named(tmp_path):
    with h5py.File(path := tmp_path / "film.h5", "w") as file:
        film = file.create_dataset("film", (1, 24, 40), "u1", compression=32001, allow_unknown_filter=True)
        film.id.write_direct_chunk((0, 0, 0), bytes(100))
    with pytest.raises(InputError, match="such as Blosc"):
        read_image(path)


def test_videos_name_the_optional_library(tmp_path, monkeypatch):
    (path := tmp_path / "film.mp4").write_bytes(b"\0\0\0\x20ftypisom")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="pip install av"):
        read_image(path)


def test_our_own_readers_survive_damaged_files(tmp_path):
    write_b16(tmp_path / "a.b16", FILM[0])
    write_pgm(tmp_path / "b.pgm", FILM[0])
    write_cine(tmp_path / "c.cine", FILM)
    write_cine(tmp_path / "d.cine", FILM >> 2, 10)
    write_mraw(tmp_path / "e.cihx", FILM)
    write_mraw(tmp_path / "f.cih", FILM, 16, ".cih")
    tifffile.imwrite(tmp_path / "g.tif", FILM, imagej=True, truncate=True)
    files = [path for path in sorted(tmp_path.iterdir()) if path.name != "f.mraw"]
    script = Path(__file__).with_name("fuzz_readers.py")
    done = subprocess.run([sys.executable, script, *files], capture_output=True, text=True, timeout=200, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert [int(count) > 50 for count in done.stdout.split()] == [True] * len(files)
