"""The solver, on real photographs and on images that its own camera did not make."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skies
from scipy.stats import chi2

from starloop.tools.api import InputError, solve_image
from starloop.tools.images.reading import read_photo


def test_real_photographs_agree_with_their_references_and_their_mirror_images_are_named():
    references = skies.references()
    assert len(references) >= 19
    for path, reference in references:
        fov = reference["fov_deg"]
        s = solve_image(path, round(fov))
        assert s.solved, path
        assert skies.differences(s, reference).max() < max(fov / 100, 0.1), path
        stated = skies.attitude_of(s.ra_deg, s.dec_deg, s.roll_deg)
        assert np.abs(skies.error_of(s, stated)[0]).max() < 1e-9
        assert solve_image(read_photo(path).pixels[::-1], round(fov)).reason == "mirrored", path


@pytest.mark.parametrize(
    ("fields", "camera"),
    [
        ((5, 60), {}),
        ((5, 5.5), {}),
        ((5, 60), {"stars": 12}),
        ((5, 60), {"stars": 30, "false": 60}),
        ((40, 60), {"barrel": 0.08}),
        ((6, 30), {"barrel": -0.03}),
        ((5, 60), {"psf": 4, "shape": (1200, 1600)}),
        ((5, 40), {"shape": (900, 500)}),
    ],
    ids=str,
)
def test_any_field_is_solved_within_its_covariance(fields, camera):
    rng, nees = np.random.default_rng(1), []
    for k in range(10):
        attitude, fov = skies.random_attitude(rng), rng.uniform(*fields)
        hint = fov * rng.choice([0.9, 1.1]) if k else None
        s = solve_image(skies.photograph(attitude, fov, rng, **camera), hint)
        assert s.solved and s.false_match < 1e-6
        assert s.fov_deg == pytest.approx(fov, rel=0.01)
        nees.append(skies.error_of(s, attitude)[1])
    # The lens's prior is wider than these lenses are, so the covariance may be somewhat cautious.
    assert chi2.ppf(1e-3, 30) / 3 < sum(nees) < chi2.isf(1e-3, 30)


def test_the_distortion_is_fitted_and_a_stated_sigma_scales_taste():
    rng = np.random.default_rng(2)
    image = skies.photograph(skies.random_attitude(rng), 30, rng, stars=150, barrel=0.01)
    s = solve_image(image, 30)
    assert s.focal_length_px == pytest.approx(400 / np.tan(np.radians(15)), rel=1e-3)
    assert s.distortion[0] == pytest.approx(0.01 * (500 / 400) ** 2, abs=0.002)
    one, two = (solve_image(image, 30, sigma_px=sigma).taste for sigma in (0.1, 0.2))
    assert one == pytest.approx(4 * two)
    assert one == pytest.approx(s.n_stars * (s.rms_px / 0.1) ** 2, rel=0.15)


def test_random_fields_are_not_solved():
    outcomes = skies.outcomes_of_random_fields(150, seed=7)
    assert set(outcomes) <= {"no_pattern", "few_stars"} and outcomes["no_pattern"] > 120


def test_an_image_without_stars_gets_its_reason():
    rng, shape = np.random.default_rng(3), (400, 600)
    grid = np.zeros(shape)
    grid[20::40, 20::40] = grid[21::40, 20::40] = 100
    for image, reason in [
        (np.zeros(shape, np.uint8), "few_stars"),
        (np.full(shape, 1000, np.uint16), "few_stars"),
        (np.full(shape, np.nan), "few_stars"),
        (np.ones((1, 1)), "few_stars"),
        (rng.normal(100, 10, shape), "few_stars"),
        (rng.integers(256, size=shape, dtype=np.uint8), "few_stars"),
        (np.full((*shape, 3), 255, np.uint8), "saturated"),
        (np.minimum(rng.normal(4200, 50, shape), 4095), "saturated"),
        (grid, "no_pattern"),
    ]:
        s = solve_image(image)
        assert (s.solved, s.reason, s.q) == (False, reason, None)


def test_a_wrong_hint_gives_no_attitude_and_bad_arguments_are_refused():
    rng = np.random.default_rng(4)
    image = skies.photograph(skies.random_attitude(rng), 20, rng)
    assert solve_image(image, 40).reason == "no_pattern"
    for arguments in {"fov_deg": 0}, {"fov_deg": np.nan}, {"false_match": 0.5}, {"sigma_px": 0}:
        with pytest.raises(InputError, match="must be from"):
            solve_image(image, **arguments)
    with pytest.raises(InputError, match="not one grey or colour image"):
        solve_image(np.zeros((5, 50, 50)))


def test_threads_do_not_see_each_others_images():
    rng = np.random.default_rng(5)
    images = [skies.photograph(skies.random_attitude(rng), 20, rng) for _ in range(4)]
    alone = [solve_image(image, 20).ra_deg for image in images]
    with ThreadPoolExecutor(4) as pool:
        assert [s.ra_deg for s in pool.map(solve_image, images * 20, [20] * 80)] == alone * 20
