"""What the user is told must fit the cause."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import jointpiv
from jointpiv.synthetic.laboratory import Laboratory
from support import SMALL


def told(frames, **settings):
    try:
        return " ".join(jointpiv.solve(frames, jointpiv.Settings(**settings)).report.warnings)
    except jointpiv.JointPivError as error:
        return str(error)


def test_sparse_images_that_fail_are_not_called_crowded():
    own, other = (replace(SMALL, ppp=0.01, noise=0.01, seed=seed).frames() for seed in (0, 1))
    message = told(replace(own, images=[*own.images[:2], *other.images[2:]]))
    assert "calibrat" in message
    assert "thinly" not in message


@pytest.mark.slow
def test_faint_particles_call_for_more_light():
    faint, enough = (told(replace(SMALL, laboratory=Laboratory(electrons=count)).frames()) for count in (45.0, 120.0))
    assert "more light" in faint
    assert enough == ""


@pytest.mark.slow
@pytest.mark.parametrize(("electrons", "overexposed"), [(1000.0, False), (9000.0, True)])
def test_overexposure_is_named_by_check_and_by_a_solve(electrons, overexposed, cli, tmp_path):
    case = replace(SMALL, ppp=0.02, laboratory=Laboratory(electrons=electrons))
    code, output, _ = cli("check", case.write(tmp_path))
    result = jointpiv.solve(case.frames())
    assert (code, result.report.reliable) == (0, True)
    assert ("overexposed" in output) == ("overexposed" in " ".join(result.report.warnings)) == overexposed


NEARLY_EMPTY = {
    "a black level that is cut off": lambda rng, shape: rng.normal(-1, 1, shape).clip(0).round(),
    "a flickering last bit": lambda rng, shape: 12 + (rng.random(shape) < 0.1),
    "single photons": lambda rng, shape: rng.poisson(0.08, shape),
    "amplified photons": lambda rng, shape: 16 * rng.poisson(0.05, shape),
}


@pytest.mark.parametrize("noise", NEARLY_EMPTY.values(), ids=NEARLY_EMPTY)
@pytest.mark.parametrize("ppp", [0, 0.003])
def test_check_takes_no_noise_for_particles(noise, ppp, cli, tmp_path):
    case = replace(SMALL, ppp=ppp)
    experiment = case.write(tmp_path)
    rng = np.random.default_rng(0)
    for path in sorted(tmp_path.glob("cam*/*.tif")):
        image = tifffile.imread(path)
        tifffile.imwrite(path, (image // 10 + noise(rng, image.shape)).astype(np.uint16))
    code, output, errors = cli("check", experiment)
    if ppp:
        assert int(output.partition("about ")[2].split()[0].replace(",", "")) == pytest.approx(
            len(case.tracks[0]), rel=0.2
        )
    else:
        assert code == 1
        assert "no particles" in errors


def test_a_solve_that_is_stopped_early_says_so(frames):
    assert "Raise max_rounds" in told(frames, max_rounds=1)
