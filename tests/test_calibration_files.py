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
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_markers_as_people_save_them_give_the_same_camera(content, tmp_path):
    assert np.array_equal(read(tmp_path, content).project(POINTS), read(tmp_path, CLEAN).project(POINTS))
    assert read(tmp_path, content).project(POINTS) == pytest.approx(MARKERS[:, 3:], abs=1e-3)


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
