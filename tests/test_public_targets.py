"""Other people's photographs of calibration targets. They need ../shared."""

import numpy as np
import tifffile
from scipy import spatial

from drawn_targets import rigid_move, triangulated
from jointpiv import calibrate, open_recording
from jointpiv.cameras.polynomial import exponents_of, monomials
from jointpiv.recording.formats import read_target
from jointpiv.targets.calibrating import calibrate_target


def target_file(folder, keys, cameras):
    path = folder / "target.toml"
    path.write_text(f"[target]\n{keys}\n" + "".join(f"[[camera]]\n{each}\n" for each in cameras))
    return path


def matched(ours, theirs):
    """The world points of our markers and of theirs, for those of theirs that we found within 2 px in their plane."""
    distances, rows = spatial.KDTree(ours[:, 2:]).query(theirs[:, 2:])
    return ours[rows[distances < 2], :3], theirs[distances < 2, :3]


def test_the_traversed_plate_gives_its_owners_markers(shared, tmp_path):
    data = shared / "data" / "targets" / "traversed-plate"
    cameras = [f'target_images = "{data}/calib_*_cam{k}.tif"' for k in (1, 2, 3, 4)]
    keys = 'pattern = "dots"\nspacing = 5\ndepths = [-18, -68, -118, -168, -218]'
    for path in data.glob("calib_*_cam3.tif"):  # the plate has one central mark, so only its flaws show this roll
        tifffile.imwrite(tmp_path / path.name, tifffile.imread(path)[::-1, ::-1])
    cameras[2] = 'target_images = "calib_*_cam3.tif"'
    pairs = []
    fitted = calibrate(target_file(tmp_path, keys, cameras))
    for k, (each, owners) in enumerate(zip(fitted, (0.36, 0.26, 0.32, 0.22), strict=True), 1):
        theirs = np.loadtxt(data / f"owners_cam{k}.txt", skiprows=1)
        theirs[:, 3:] = (1279, 1023) - theirs[:, 3:] if k == 3 else theirs[:, 3:]
        pairs.append(matched(each.markers, theirs))
        assert len(pairs[-1][0]) >= 0.97 * len(theirs)
        assert each.residual <= owners / 2
        assert ["Those positions are used" in text for text in each.warnings] == [True]
        assert np.abs(each.markers[:, :2]).max() < 66  # nothing of the reflection
    ours, theirs = map(np.concatenate, zip(*pairs, strict=True))
    rotation, shift = rigid_move(ours, theirs)
    assert np.mean(np.linalg.norm(ours @ rotation.T + shift - theirs, axis=1) < 0.25) >= 0.995  # the plate strays 0.17


def test_myptvs_block_gives_its_owners_markers_and_cameras(shared, tmp_path, cli):
    data = shared / "data" / "myptv"
    own = data / "Calibration"
    cameras = [f'target_images = "{own}/cal{k}.tif"\nhints = "{own}/cam{k}_manualPoints"' for k in (1, 2, 3)]
    path = target_file(tmp_path, f'pattern = "points"\npoints = "{own}/target_file"', cameras)
    assert cli("calibrate", path, "-o", tmp_path / "out")[0] == 0
    for k in (1, 2, 3):
        ours = np.loadtxt(tmp_path / "out" / f"markers_{k}.txt", skiprows=1)
        theirs = np.loadtxt(own / f"cam{k}_cal_points")
        distances, rows = spatial.KDTree(ours[:, 3:]).query(theirs[:, :2])
        assert np.mean(distances < 2) >= 0.95
        assert np.mean((ours[rows, :3] == theirs[:, 2:]).all(axis=1)[distances < 2]) >= 0.995
    text = (data / "experiment.toml").read_text().replace('"Images', f'"{data}/Images')
    for k in (1, 2, 3):
        text = text.replace(f"Calibration/cam{k}_cal_points", f"out/cameras/camera_{k}.json")
    (tmp_path / "experiment.toml").write_text(text)

    ours, theirs = (open_recording(each / "experiment.toml") for each in (tmp_path, data))
    particles = np.loadtxt(data / "trajectories")[:, 1:4]
    for new, old in zip(ours.calibrations, theirs.calibrations, strict=True):
        apart = np.linalg.norm(new.camera.project(particles) - old.camera.project(particles), axis=1)
        assert np.median(apart) < 0.5  # the residual of the owners' own markers


def test_the_dark_dots_are_labelled_alike_and_each_plane_is_smooth(shared, tmp_path):
    cameras = [f'target_images = "{shared}/data/targets/dark-dots/*_cam{k}.png"' for k in (1, 2, 3)]
    fitted = calibrate(target_file(tmp_path, 'pattern = "dots"\nspacing = 1\ndepths = [0, 1, 2, 3]', cameras))
    assert "Those positions are used" in fitted[0].warnings[0]  # the true ones are not known, and not evenly spaced
    assert max(each.residual for each in fitted) < 0.7
    for depth in range(4):
        planes = [
            {tuple(row[:2].round()): row[3:] for row in each.markers if round(row[2]) == depth} for each in fitted
        ]
        for plane in planes:
            terms = monomials(np.c_[list(plane), np.zeros(len(plane))], exponents_of("1 X Y XX XY YY XXX XXY XYY YYY"))
            squares = np.linalg.lstsq(terms, list(plane.values()), rcond=None)[1]
            assert len(plane) > 150
            assert np.sqrt(squares.sum() / len(plane)) < 1
        common = sorted(set.intersection(*map(set, planes)))
        points = triangulated([each.camera for each in fitted], [np.array([own[n] for n in common]) for own in planes])
        assert np.abs(points[:, :2] - common).max() < 0.1


def test_the_free_dots_triangulate_to_their_grid(shared, tmp_path):
    cameras = [f'target_images = "{shared}/data/targets/free-dots/*_{k}.jpeg"' for k in (0, 1)]
    result = calibrate_target(read_target(target_file(tmp_path, 'pattern = "dots"\nspacing = 3.5', cameras)))
    assert (len(result.shown), result.remarks) == (18, [])
    for pose in range(9):
        views = [result.shown[k, pose].markers for k in (0, 1)]
        views = [dict(zip(map(tuple, each.labels), each.pixels, strict=True)) for each in views]
        grid = np.array(sorted(views[0].keys() & views[1].keys()))
        pixels = [np.array([own[tuple(node)] for node in grid]) for own in views]
        points = triangulated([each.camera for each in result.calibrations], pixels)
        rotation, shift = rigid_move(grid, points)
        assert len(grid) >= 60
        assert np.linalg.norm(grid @ rotation.T + shift - points, axis=1).max() < 0.02 * 3.5
