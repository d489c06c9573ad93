import re

import numpy as np
import pytest

from jointpiv import InputError, PinholeCamera, read_calibration
from support import SMALL

CAMERA = SMALL.views[0][0]
POINTS = SMALL.volume.lattice(4)
MARKERS = np.column_stack([POINTS, CAMERA.project(POINTS)])


def table(header, order=range(5), separator=" ", decimal=".", markers=MARKERS):
    rows = (separator.join(f"{value:.5f}".replace(".", decimal) for value in row) for row in markers[:, list(order)])
    return "\n".join([header, *rows, ""])


def read(tmp_path, content, name="calibration.txt", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_calibration(tmp_path / name, **options).camera


CLEAN = table("X Y Z x y")
AS_SAVED = {
    "no header": table(""),
    "no header, pixels first": table("", (3, 4, 0, 1, 2)),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Étalonnage, µm\n" + CLEAN).encode("cp1252"),
    "another code page": ("# \u30ab\u30e1\u30e9\u3001\n" + CLEAN).encode("cp932"),
    "an empty column": table("X;Y;Z;x;y;note", separator=";").replace("\n", ";\n"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": table("X;Y;Z;x;y", separator=";", decimal=","),
    "tabs and decimal commas": table("X\tY\tZ\tx\ty", separator="\t", decimal=","),
    "commas": table('"X","Y","Z","x","y"', separator=", "),
    "title and empty rows": "Camera 1, plate 7;;\n;;;;\n\n" + table("X;Y;Z;x;y\n", separator=";") + ";;;;\n",
    "reordered": table("y Z x X Y", (4, 2, 3, 0, 1)),
    "upper case": table("X Y Z X Y"),
    "lower case, pixels first": table("x y x y z", (3, 4, 0, 1, 2)),
    "units": table("Row [px];X [mm];Y [mm];Z [mm];Column [px]", (4, 0, 1, 2, 3), ";"),
    "commented header": table("# x,y,X,Y,Z", (3, 4, 0, 1, 2)),
    "a further column": table("id X Y Z u v", (0, 0, 1, 2, 3, 4)),
    "a dated title": "Date;23;12;2026;\n" + table("y;Z;x;X;Y", (4, 2, 3, 0, 1), ";"),
    "a remark on a row": CLEAN.replace("\n", " # checked\n"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_markers_as_people_save_them_give_the_same_camera(content, tmp_path):
    assert np.array_equal(read(tmp_path, content).project(POINTS), read(tmp_path, CLEAN).project(POINTS))
    assert read(tmp_path, content).project(POINTS) == pytest.approx(MARKERS[:, 3:], abs=1e-3)


LARGE = MARKERS * [1000, 1000, 1000, 9, 9]
GROUPED = {
    "English, in quotes": (",", '"{:,.5f}"', {}),
    "English, with tabs": ("\t", "{:,.5f}", {}),
    "German": (";", "{:,.5f}", {",": ".", ".": ","}),
    "German, with spaces between": (" ", "{:,.5f}", {",": ".", ".": ","}),
    "French": (";", "{:,.5f}", {",": " ", ".": ","}),
    "French, with tabs and narrow spaces": ("\t", "{:,.5f}", {",": "\u202f", ".": ","}),
    "Swiss": (";", "{:,.5f}", {",": "'"}),
}


@pytest.mark.parametrize(("separator", "form", "marks"), GROUPED.values(), ids=GROUPED)
def test_thousands_separators(separator, form, marks, tmp_path):
    rows = [separator.join(form.format(value).translate(str.maketrans(marks)) for value in row) for row in LARGE]
    camera = read(tmp_path, "\n".join([separator.join("XYZxy"), *rows]))
    assert np.array_equal(camera.matrix, read(tmp_path, table("X Y Z x y", markers=LARGE)).matrix)


@pytest.mark.parametrize("header", ["X;Y;Z;x;y", ""])
@pytest.mark.parametrize(
    "unseen", ["NaN;NaN", "n/a;N/A", ";", "#N/A;#N/A", "#DIV/0!;#WERT!", "-999;-999", "0;0", "-1;-1", "12.5;nan"]
)
def test_markers_that_were_not_seen_are_left_out(unseen, header, tmp_path):
    lines = table(header, separator=";").splitlines()
    for n in (1, 7, 64):
        lines[n] = ";".join([*lines[n].split(";")[:3], unseen])
    for separator in ";,\t " if unseen != ";" else ";,\t":
        (path := tmp_path / "markers.csv").write_text("\n".join(lines).replace(";", separator))
        calibration = read_calibration(path)
        assert calibration.markers == pytest.approx(np.delete(MARKERS, [0, 6, 63], axis=0), abs=1e-4)
        assert not calibration.warnings


def test_each_camera_of_one_table_loses_only_its_own_unseen_markers(tmp_path):
    both = np.c_[MARKERS, MARKERS[:, 3:] + 5]
    both[:9, 3:5] = both[5:20, 5:] = np.nan
    content = table("X,Y,Z,x1,y1,x2,y2", range(7), ",", markers=both).replace("nan", "")
    (path := tmp_path / "plate.csv").write_text(content)
    assert [len(read_calibration(path, k).markers) for k in (0, 1)] == [64 - 9, 64 - 15]


@pytest.mark.slow
@pytest.mark.parametrize("header", ["X Y Z x y", ""])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_wild_markers_are_dropped_and_named(header, seed, tmp_path):
    rng = np.random.default_rng(seed)
    markers = MARKERS + rng.normal(0, 0.1, MARKERS.shape) * [0, 0, 0, 1, 1]
    outliers = rng.choice(len(markers), 4, replace=False)
    markers[outliers[:2], 3:] = markers[outliers[1::-1], 3:] + 3
    markers[outliers[2], 0] *= 10
    markers[outliers[3], 4] += 7
    (path := tmp_path / "markers.txt").write_text(table(header, markers=markers))
    calibration = read_calibration(path)
    assert calibration.camera.project(POINTS) == pytest.approx(MARKERS[:, 3:], abs=0.25)
    assert re.findall(r"line (\d+)", calibration.warnings[0]) == [str(n + 2) for n in sorted(outliers)]


def test_a_distorted_cameras_rim_is_not_wild(tmp_path):
    offsets = MARKERS[:, 3:] - MARKERS[:, 3:].mean(axis=0)
    bent = MARKERS[:, 3:] + offsets * np.square(offsets).sum(axis=1, keepdims=True) * 4e-5
    (path := tmp_path / "markers.txt").write_text(table("X Y Z x y", markers=np.c_[POINTS, bent]))
    assert read_calibration(path, model="pinhole").residual > 1
    assert len(read_calibration(path).markers) == len(read_calibration(path, model="pinhole").markers) == 64


@pytest.mark.parametrize("order", [range(5), (3, 4, 0, 1, 2)])
def test_a_telecentric_camera_is_not_read_backwards(order, tmp_path):
    affine = PinholeCamera(np.vstack([CAMERA.matrix[:2] / CAMERA.matrix[2, 3], [0, 0, 0, 1]]))
    content = table("", order, markers=np.column_stack([POINTS, affine.project(POINTS)]))
    assert read(tmp_path, content).project(POINTS) == pytest.approx(affine.project(POINTS), abs=1e-3)


@pytest.mark.parametrize("header", ["", "X Y Z " + " ".join(f"x{k} y{k}" for k in range(1, 5))])
def test_one_table_for_all_cameras(header, tmp_path):
    markers = np.column_stack([POINTS, *(camera.project(POINTS) for camera, _ in SMALL.views)])
    content = table(header, range(11), markers=markers)
    assert read(tmp_path, content, camera=2).project(POINTS) == pytest.approx(markers[:, 7:9], abs=1e-3)
    with pytest.raises(InputError, match="none for camera 5"):
        read(tmp_path, content, camera=4)


def test_a_plain_matrix(tmp_path):
    content = "\n".join(" ".join(map(repr, row)) for row in CAMERA.matrix.tolist())
    assert read(tmp_path, content).project(POINTS) == pytest.approx(MARKERS[:, 3:])


def test_davis_marks(tmp_path):
    def camera(number, markers):
        marks = (
            f'<Mark><RawPos x="{x}" y="{y}"/><WorldPos x="{a}" y="{b}" z="{c}"/></Mark>' for a, b, c, x, y in markers
        )
        return f'<Camera CameraNumber="{number}"><View>{"".join(marks)}</View></Camera>'

    other = MARKERS + np.array([0, 0, 0, 9, 9])
    content = f'<?xml version="1.0"?><MarkTable>{camera(2, MARKERS)}{camera(1, other)}</MarkTable>'
    assert read(tmp_path, content, "MarkPositionTable.xml", camera=1).project(POINTS) == pytest.approx(
        MARKERS[:, 3:], abs=1e-3
    )


OPENCV = {
    "camera_matrix": "1000 0 300 0 1100 200 0 0 1",
    "dist_coeffs": "0.5 0 0.01 0 0",
    "rvec": f"0 0 {np.pi / 2}",
    "tvec": "1 0 10",
}
OPENCV_FILES = {
    "a.yml": "%YAML:1.0\n---\n"
    + "".join(
        f"{name}: !!opencv-matrix\n  dt: d\n  data: [{data.replace(' ', ', ')}]\n" for name, data in OPENCV.items()
    ),
    "a.xml": "<opencv_storage>"
    + "".join(f"<{name}><dt>d</dt><data>{data}</data></{name}>" for name, data in OPENCV.items())
    + "</opencv_storage>",
}


@pytest.mark.parametrize("name", OPENCV_FILES)
def test_opencv(name, tmp_path):
    # (2, 0, 0) turns to (0, 2, 0) and moves to (1, 2, 10): x = 0.1, y = 0.2, r^2 = 0.05.
    expected = [300 + 1000 * (0.1 * 1.025 + 0.02 * 0.02), 200 + 1100 * (0.2 * 1.025 + 0.01 * 0.13)]
    assert read(tmp_path, OPENCV_FILES[name], name).project([2, 0, 0])[0] == pytest.approx(expected)


BAD = {
    "is empty": "",
    "not a text file": bytes(range(256)),
    "line 65 .* cut off": CLEAN[:-24],
    "line 66 .*N/A": table("X;Y;Z;x;y", separator=";") + "#N/A;0;0;5;5\n",
    "one decimal mark": table("X;Y;Z;x;y", separator=";") + "1,234;0;0;5;5\n",
    "coplanar": table("", markers=MARKERS[MARKERS[:, 2] == MARKERS[0, 2]]),
    "too few": table("", markers=MARKERS[:5]),
    "no camera fits": table(
        "X Y Z x y", markers=np.column_stack([POINTS, np.random.default_rng(0).permutation(MARKERS[:, 3:])])
    ),
    "no known names": table("", (0, 0, 1, 2, 3, 4)),
    "cut off or damaged": "PINHOLE\nNone\nNone\n10,10\n1,0,5\n",
    "exactly one pose": OPENCV_FILES["a.xml"].replace("tvec", "other"),
    "later jointpiv": '{"format": "jointpiv-camera", "version": 2}',
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_name_the_file_and_the_cause(cause, tmp_path):
    with pytest.raises(InputError, match=rf"calibration\.txt: .*{cause}"):
        read(tmp_path, BAD[cause])


def test_camera_format_version_1_stays_readable(tmp_path):
    content = (
        '{"format": "jointpiv-camera", "version": 1, "centre": [1, 0, 0], "scale": [2, 1, 1], '
        '"exponents": [[0, 0, 0], [1, 0, 0], [0, 1, 1]], "coefficients": [[5, 6], [10, 0], [0, 1]]}'
    )
    assert read(tmp_path, content).project([3, 2, 4]).tolist() == [[15, 14]]
