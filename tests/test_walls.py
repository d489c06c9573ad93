"""Surfaces, shadows, and the projection, pressure and loads beside walls, against analytic answers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.vtkCommonDataModel import vtkPlane
from vtkmodules.vtkFiltersCore import vtkPlaneCutter
from vtkmodules.vtkFiltersFlowPaths import vtkStreamTracer
from vtkmodules.vtkImagingCore import vtkExtractVOI

import jointpiv
from jointpiv import Grid, InputError, Volume, Wall
from jointpiv.export.vtk.datasets import grid_to_vtk
from jointpiv.export.vtk.files import read_flow, write_dataset
from jointpiv.export.vtk.surfaces import VtkSurface
from jointpiv.export.vtk.vector_field import VectorField
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.projection import divergence
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.walls import as_obj, behind_sphere, sphere_surface
from jointpiv.walls.carving import carved_shadows
from jointpiv.walls.cells import shown_nodes, solid_cells
from jointpiv.walls.geometry import Geometry
from jointpiv.walls.shadows import hidden_views
from jointpiv.walls.surface import areas_of
from jointpiv.walls.wall import FACES
from support import points_of, seeds

VERTICES, TRIANGLES = sphere_surface(1.0)
SPHERE = VtkSurface(VERTICES, TRIANGLES, "ball")
BOX = Volume([-2.6, -2.2, -2], [2.4, 2.2, 2.1])


def gridded(field, walls, shape=(51, 45, 42)):
    """A function of (n, 3) points as a solve would give it, with nonsense deep in the solid."""
    grid = GridSpec(BOX, shape, walls)
    distances = grid.wall_distances.min(axis=0)
    values = field(BOX.nodes(shape)).reshape(*shape, 3)
    values[distances < -1.5 * np.linalg.norm(grid.spacing)] = 9
    blanked = solid_cells(distances) if any(wall.surface for wall in walls) else None
    return Grid(values, grid.origin, grid.spacing, blanked=blanked, walls=walls, wall_distance=distances)


def around_sphere(along, radial):
    """along(r) e_x + radial(r) x (x, y, z) / r^2."""

    def field(points):
        r = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 0.1)
        return along(r) * [1, 0, 0] + radial(r) * points * points[:, :1] / r**2

    return field


POTENTIAL = around_sphere(lambda r: 1 + 0.5 / r**3, lambda r: -1.5 / r**3)
STOKES = around_sphere(lambda r: 1 - 0.75 / r - 0.25 / r**3, lambda r: 0.75 / r**3 - 0.75 / r)


FAULTS = {
    "is open: 3 edges": TRIANGLES[1:],
    "inverted": TRIANGLES[:, ::-1],
    "some of its faces point into": np.r_[TRIANGLES[:1, ::-1], TRIANGLES[1:]],
    "no faces": TRIANGLES[:0],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_surface_that_encloses_no_body_is_refused(fault):
    with pytest.raises(InputError, match=f"ball: .*{fault}"):
        VtkSurface(VERTICES, FAULTS[fault], "ball")


DECLARATIONS = {
    "Did you mean 'y_min'": '[[wall]]\nface = "ymin"',
    "either a face of the volume or a surface": "[[wall]]\nslip = true",
    "true or false": '[[wall]]\nface = "y_min"\nslip = "yes"',
    "three finite numbers": '[[wall]]\nface = "y_min"\nvelocity = [1, 2]',
    "declared a wall twice": '[[wall]]\nface = "y_min"\n[[wall]]\nface = "Y min"',
    "in double brackets": '[wall]\nface = "y_min"',
    "none.stl": '[[wall]]\nsurface = "none.stl"',
    "names no known format": '[[wall]]\nsurface = "markers_cam1.txt"',
    "far.obj: the body lies outside": '[[wall]]\nsurface = "far.obj"',
    "large.obj: the body fills": '[[wall]]\nsurface = "large.obj"',
}


@pytest.mark.parametrize("cause", DECLARATIONS)
def test_a_wrong_declaration_gets_one_message(cause, experiment, cli):
    experiment.with_name("far.obj").write_text(as_obj(VERTICES + 100, TRIANGLES))
    experiment.with_name("large.obj").write_text(as_obj(VERTICES * 1000, TRIANGLES))
    experiment.write_text(f"{experiment.read_text()}\n{DECLARATIONS[cause]}\n")
    code, _, errors = cli("check", experiment)
    assert (code, len(errors.splitlines())) == (1, 1)
    assert experiment.name in errors
    assert cause in errors


def test_distances_and_points_are_those_of_a_sphere_in_a_floor():
    volume = Volume([-2, -0.5, -2], [2, 2, 2])
    geometry = Geometry([Wall(face="y_min", velocity=(3, 0, 0)), Wall(surface=SPHERE, slip=True)], volume)
    points = np.random.default_rng(0).uniform(-2, 2, (3000, 3))
    truth = np.minimum(points[:, 1] + 0.5, np.linalg.norm(points, axis=1) - 1)
    clear = np.abs(truth) > 0.004
    assert np.array_equal(geometry.in_solid(points)[clear], truth[clear] < 0)
    places, velocities, held = geometry.points(volume, 0.3)
    on_floor = np.isclose(places[:, 1], -0.5)
    assert np.linalg.norm(places, axis=1).min() > 0.99
    assert (velocities[:, 0] == 3 * on_floor).all()
    assert held[~on_floor] == pytest.approx(places[~on_floor, :, None] * places[~on_floor, None], abs=0.08)
    areas = np.linalg.norm(areas_of(geometry.triangles(geometry.walls[1], volume, 0.05)), axis=1)
    assert areas.sum() == pytest.approx(3 * np.pi, rel=0.005)


@pytest.fixture(scope="module")
def sights():
    """In voxels: a box, cameras, tracers around a sphere, and the (n, cameras) views that it truly hides."""
    case = Case(size=(320, 256, 320), flow="sphere")
    matrices = np.array([camera.matrix * [0.05, 0.05, 0.05, 1] for camera, _ in case.views])
    hidden = np.array([behind_sphere(case.tracks[0], case.radius, camera) for camera, _ in case.views]).T
    box = Volume(20 * case.volume.min, 20 * case.volume.max)
    return box, matrices, case.views[0][1], 20 * case.radius, 20 * case.tracks[0], hidden


@pytest.mark.parametrize("mirror", [1, -1])
def test_a_body_hides_what_lies_behind_it_even_through_a_mirror(sights, mirror):
    box, matrices, shape, radius, points, hidden = sights
    flipped = np.array([[mirror, 0, shape[1] * (mirror < 0)], [0, 1, 0], [0, 0, 1]]) @ matrices * mirror
    wall = Wall(surface=VtkSurface(radius * VERTICES, TRIANGLES, "ball"))
    found = hidden_views(Geometry([wall], box).shadows(flipped, shape, box), points[:, None])
    assert hidden.sum() > 400
    assert (found != hidden).sum() < 0.02 * hidden.sum()


def test_the_tracers_alone_show_most_of_a_shadow_and_none_where_there_is_none(sights):
    box, matrices, shape, _, points, hidden = sights
    none = np.zeros_like(hidden)
    clear = ~hidden.any(axis=1)
    found = hidden_views(carved_shadows(points[clear], none[clear], matrices, shape, box), points[:, None])
    assert found[hidden].mean() > 0.8
    assert not found[clear].any()
    even = np.random.default_rng(0).uniform(box.min, box.max, points.shape)
    assert not len(carved_shadows(even, none, matrices, shape, box).views)


@given(seeds, st.dictionaries(st.sampled_from(FACES), st.booleans(), min_size=1))
def test_the_projection_between_faces_is_the_nearest_field_that_meets_them(seed, slips):
    shape = (4, 5, 3, 3)
    spacing = np.array([1.0, 0.7, 1.3])
    field = np.random.default_rng(seed).normal(size=shape)
    free = np.ones(shape, bool)
    for face, slip in slips.items():
        axis, side = divmod(FACES.index(face), 2)
        np.moveaxis(free, axis, 0)[-side, ..., axis if slip else slice(None)] = False
    matrix = np.array([divergence(unit.reshape(shape), spacing).ravel() for unit in np.diag(1.0 * free.ravel())]).T
    held = (free * field).ravel()
    walls = [Wall(face=face, slip=slip) for face, slip in slips.items()]
    projected = jointpiv.project_divergence_free(Grid(field, np.zeros(3), spacing, walls=walls)).values
    assert projected.ravel() == pytest.approx(held - np.linalg.pinv(matrix, 1e-9) @ matrix @ held, abs=1e-8)


def test_the_projection_leads_a_stream_around_a_body():
    """The nearest field to a uniform one that does not pass through a sphere is the potential flow."""
    walls = [Wall(surface=SPHERE, slip=True)]
    stream = gridded(lambda points: (np.linalg.norm(points, axis=1, keepdims=True) > 1) * [1.0, 0, 0], walls)
    stream.values[stream.wall_distance < 0] = 0
    flow = jointpiv.project_divergence_free(stream)
    probes = 1.4 * VERTICES
    assert np.abs(divergence(flow.values, flow.spacing)[~flow.blanked]).max() < 1e-9
    assert np.abs(flow.values[flow.wall_distance < -0.3]).mean() < 0.02
    assert np.linalg.norm(flow.at(probes) - POTENTIAL(probes)) < 0.4 * np.linalg.norm(POTENTIAL(probes) - [1, 0, 0])


def test_a_speeding_stream_gives_bernoullis_pressure_and_the_added_mass():
    walls = [Wall(surface=SPHERE, slip=True)]
    before, flow, after = (gridded(lambda p, t=t: (1 + 0.4 * t) * POTENTIAL(p), walls) for t in (-0.1, 0, 0.1))
    pressure = jointpiv.pressure(flow, 2.0, neighbours={-0.1: before, 0.1: after})
    (loads,) = jointpiv.wall_loads(flow, 1e-3, pressure)
    x = loads.vertices[loads.triangles].mean(axis=1)[:, 0]
    truth = -2.0 * (0.4 * 1.5 * x + 9 / 8 * (1 - x**2))
    assert np.std(loads.pressures - truth) < 0.05 * np.std(truth)
    assert loads.force == pytest.approx([2.0 * 0.4 * 2 * np.pi, 0, 0], abs=0.15)
    assert not loads.shear_stresses.any()
    assert pressure.values[shown_nodes(flow.blanked)].mean() == pytest.approx(0, abs=1e-9)


def test_stokes_flow_gives_stokes_drag():
    flow = gridded(STOKES, [Wall(surface=SPHERE)], (81, 72, 67))
    nodes = BOX.nodes(flow.values.shape[:3])
    exact = (-1.5 * 0.3 * nodes[:, 0] / np.linalg.norm(nodes, axis=1) ** 3).reshape(flow.values.shape[:3])
    (loads,) = jointpiv.wall_loads(flow, 0.3, replace(flow, values=exact))
    normals = loads.vertices[loads.triangles].mean(axis=1)
    assert loads.shear_stresses == pytest.approx(1.5 * 0.3 * ([1, 0, 0] - normals * normals[:, :1]), abs=0.04)
    assert loads.viscous_force == pytest.approx([4 * np.pi * 0.3, 0, 0], rel=0.07, abs=0.01)
    assert loads.force == pytest.approx([6 * np.pi * 0.3, 0, 0], rel=0.05, abs=0.01)


def channel():
    """Couette and Poiseuille flow: the upper wall moves along z."""
    walls = [Wall(face="y_min"), Wall(face="y_max", velocity=(0, 0, 4.4))]
    return gridded(lambda p: np.c_[2.2**2 - p[:, 1] ** 2, 0 * p[:, 0], p[:, 1] + 2.2], walls, (9, 12, 8))


def test_a_channels_shear_stress_balances_its_pressure():
    flow = channel()
    pressure = jointpiv.pressure(replace(flow, acceleration=0 * flow.values), 1.0, 0.5)
    lower, upper = jointpiv.wall_loads(flow, 0.5, pressure)
    assert lower.shear_stresses - [2.2, 0, 0.5] == pytest.approx(0, abs=1e-9)
    assert upper.shear_stresses - [2.2, 0, -0.5] == pytest.approx(0, abs=1e-9)
    drop = pressure.values[0].mean() - pressure.values[-1].mean()
    assert lower.force[0] + upper.force[0] == pytest.approx(drop * BOX.size[1] * BOX.size[2])


@pytest.mark.parametrize(
    ("cause", "change"),
    [("no walls", {"walls": ()}), ("viscosity is 0", {"viscosity": 0}), ("not one number", {"pressure": channel()})],
)
def test_loads_that_cannot_be_had_are_refused(cause, change):
    flow = replace(channel(), walls=change.get("walls", channel().walls))
    with pytest.raises(InputError, match=cause):
        jointpiv.wall_loads(flow, change.get("viscosity", 1), change.get("pressure"))


def test_a_face_that_is_cut_off_the_grid_is_no_wall_of_it():
    (part := vtkExtractVOI()).SetInputData(grid_to_vtk(channel()))
    part.SetVOI(0, 8, 4, 11, 0, 7)
    part.Update()
    (loads,) = jointpiv.wall_loads(VectorField(part.GetOutput()).grid(), 0.5)
    assert loads.name == "y_max"
    assert loads.vertices[:, 1] == pytest.approx(2.2)


def test_walls_and_blanking_survive_a_file_and_stop_slices_and_streamlines(tmp_path):
    walls = (Wall(surface=SPHERE, velocity=(0, 1, 0)), Wall(face="z_max", slip=True))
    flow = gridded(lambda points: 0 * points + [1, 0, 0], walls)
    write_dataset(tmp_path / "flow.vti", image := grid_to_vtk(flow))
    again = read_flow(tmp_path / "flow.vti")
    assert np.array_equal(again.blanked, flow.blanked)
    assert [replace(wall, surface=wall.surface and SPHERE) for wall in again.walls] == list(walls)
    assert np.array_equal(again.walls[0].surface.triangles, SPHERE.triangles)
    (lines := vtkStreamTracer()).SetInputData(image)
    lines.SetStartPosition(-2, 0.03, 0.03)
    lines.SetMaximumPropagation(10)
    lines.Update()
    assert points_of(lines.GetOutput())[:, 0].max() == pytest.approx(-1, abs=0.12)
    (cut := vtkPlaneCutter()).SetInputData(image)
    cut.SetPlane(vtkPlane())
    cut.Update()
    assert np.linalg.norm(points_of(cut.GetOutputDataObject(0)), axis=1).min() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("thickness", "gap", "reliable"), [(1.0, 0.0, True), (1.0, 0.3, True), (0.2, 0.3, False), (0.03, 0.0, False)]
)
def test_a_shear_stress_is_within_its_uncertainty_or_unreliable(thickness, gap, reliable):
    """The particles end `gap` from the wall, so the flow that is fitted nearer to it is a straight line."""

    def layer(points):
        heights = points[:, 1:2] + 2.2
        reach = np.maximum(heights, max(gap, 1e-9))
        return np.tanh(reach / thickness) * heights / reach * [1, 0, 0]

    flow = gridded(layer, [Wall(face="y_min")], (9, 45, 8))
    flow = replace(flow, uncertainty=np.full(flow.values.shape[:3], 0.002), wall_gaps={"y_min": gap})
    (loads,) = jointpiv.wall_loads(flow, 1.0)
    assert loads.reliable == reliable
    assert (np.abs(loads.shear_stresses[:, 0] - 1 / thickness) < 2 * loads.uncertainties).all() or not reliable
