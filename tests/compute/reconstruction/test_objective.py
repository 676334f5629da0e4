"""Each term's gradient against differences of its value, and the descent of their sum."""

from itertools import pairwise

import numpy as np
import pytest
from ellipses import Ellipses, rms, turn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_flowct as fct
from napari_flowct.compute.measurement.loading import binned
from napari_flowct.compute.reconstruction.coupling import Coupling, disagreement
from napari_flowct.compute.reconstruction.data_term import DataTerm
from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.reconstruction.objective import Balance, Objective
from napari_flowct.compute.reconstruction.variation import variation

SHAPES = [(24, 24), (10, 16, 16)]


def moving(shape):
    n = len(shape)
    return Ellipses(shape, 0.06 * np.random.default_rng(3).normal(size=(n, n)), np.full(n, 1.3))


def assert_is_gradient(gradient, value, at, step):
    """Along a random direction, and along the gradient, where no part of it can hide."""
    scale = np.linalg.norm(gradient) * np.sqrt(at.size)
    for direction in np.random.default_rng(1).normal(size=at.shape), gradient / rms(gradient):
        change = (step * direction).astype(np.float32)
        slope = (value(at + change) - value(at - change)) / (2 * step)
        assert slope == pytest.approx(np.vdot(gradient, direction), abs=1e-3 * scale)


@pytest.mark.parametrize("conserve", ["brightness", "mass"])
@pytest.mark.parametrize(
    ("shape", "geometry"),
    [
        (SHAPES[0], fct.ParallelBeam(9.3)),
        (SHAPES[0], fct.FanBeam(40, 0)),
        (SHAPES[1], fct.ParallelBeam()),
        (SHAPES[1], fct.ConeBeam(24, 0)),
    ],
)
def test_the_gradient_of_the_data_term(shape, geometry, conserve):
    thing, rng = moving(shape), np.random.default_rng(0)
    weights = rng.random((12, *shape[:-1])) * (rng.random((12, *shape[:-1])) > 0.1)
    acquisition = thing.scan(turn(12), geometry, weights=weights, views_per_scan=12)
    term = DataTerm(binned(acquisition, 1), thing.flow, 0, 1.0, conserve)
    image = thing.image() + rng.normal(0, 0.7, shape).astype(np.float32)
    residual = term.residual(image)
    assert 0.05 < np.mean(abs(residual * term.roots) > 3) < 0.8, "both of Huber's regimes"
    gradient = term.rays.transpose(term.slope(residual))
    assert_is_gradient(gradient, lambda x: term.value(term.residual(x)), image, 3e-3)


def test_the_implicit_step_of_the_data_term_ends_where_its_slope_says():
    thing, rng = moving(SHAPES[0]), np.random.default_rng(0)
    acquisition = thing.scan(turn(12), weights=rng.random((12, 24)) ** 4)
    term = DataTerm(binned(acquisition, 1), None, 0, 1.0, "brightness")
    start = rng.normal(0, 8, term.rays.data_shape).astype(np.float32)
    slope = term.slope(start, 0.7)
    np.testing.assert_allclose(term.slope(start - 0.7 * slope), slope, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_of_the_variation(shape):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    axes = range(image.ndim)
    slopes = np.array([np.diff(image, axis=a, append=np.take(image, [-1], a)) for a in axes])
    pulls = variation(image, 2.0, 1.5)[1] * slopes / (np.linalg.norm(slopes, axis=0) + 1e-12)
    gradient = -sum(np.diff(pulls[a], axis=a, prepend=0) for a in axes)
    assert_is_gradient(gradient, lambda x: variation(x, 2.0, 1.5)[0], image, 3e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("conserve", ["brightness", "mass"])
@pytest.mark.parametrize("coarse", [False, True])
def test_the_gradient_of_the_disagreement(shape, conserve, coarse):
    pair = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    coupling = Coupling(moving(shape).flow, 0, conserve)
    difference = coupling.difference(*pair, coarse)
    pull = disagreement(difference, 3.0, 0.8)[1] * difference
    gradient = np.stack([coupling.to_earlier(pull, coarse), coupling.to_later(pull, coarse)])

    def value(pair):
        return disagreement(coupling.difference(*pair, coarse), 3.0, 0.8)[0]

    assert_is_gradient(gradient, value, pair, 3e-3)


def energy(objective, images):
    """E, term by term, without the solver."""
    scans = zip(objective.data, images, strict=True)
    total = sum(term.value(term.residual(x)) + objective.variation(x)[0] for term, x in scans)
    return total + sum(objective.disagreement(images, k)[0] for k in range(len(images) - 1))


ANGLES = {
    "even": lambda rng, views: turn(views),
    "each twice": lambda rng, views: turn(views, arc=2 * np.pi),
    "random": lambda rng, views: np.sort(rng.random(views)) * 2 * np.pi,
    "shuffled": lambda rng, views: rng.permutation(turn(views)),
    "narrow": lambda rng, views: turn(views, arc=0.5),
    "bunched": lambda rng, views: rng.choice([0.2, 0.9, 2.0], views) + 0.01 * rng.random(views),
}


@settings(max_examples=60)
@given(
    geometry=st.sampled_from(
        [fct.ParallelBeam(), fct.ParallelBeam(6.2), fct.FanBeam(19, 0), fct.ConeBeam(22, 0)]
    ),
    rows=st.sampled_from([(), (6,)]),
    views=st.integers(8, 40),
    angles=st.sampled_from(list(ANGLES)),
    noise=st.sampled_from([0.01, 0.3, 3]),
    wrong_flow=st.booleans(),
    margin=st.sampled_from([0, 4]),
    seed=st.integers(0, 99),
)
def test_the_objective_falls_for_any_geometry_and_angles(
    geometry, rows, views, angles, noise, wrong_flow, margin, seed
):
    rng, shape = np.random.default_rng(seed), (*rows, 24, 24)
    thing = moving(shape)
    taken = np.concatenate([ANGLES[angles](rng, views) for _ in range(3)])
    acquisition = thing.scan(taken, geometry, views_per_scan=views)
    acquisition.data[:] += rng.normal(0, noise, acquisition.data.shape)
    flow = thing.flow
    if wrong_flow:
        wild = ndimage.gaussian_filter(rng.normal(size=(len(shape), *shape)), 3)
        flow = fct.Flow.steady(2 * wild / wild.std())
    balance = Balance(max(noise, 0.2), margin=margin if geometry.center else 0)
    objective = Objective(acquisition, flow, balance, "brightness")
    solver = ImageSolver(objective)
    values = [energy(objective, solver.images)]
    for _ in range(12):
        solver.step()
        values.append(energy(objective, solver.images))
        assert values[-1] == pytest.approx(solver.value, rel=1e-5)
    assert all(after <= before for before, after in pairwise(values))
    assert values[-1] < 0.7 * values[0]
    assert len(set(values)) > 3, "the guard must not refuse all but the first proposal"
    assert 0 <= solver.images.min() <= solver.images.max() * balance.noise < 30


def test_steps_that_are_far_too_long_are_refused_and_then_shortened():
    thing = moving(SHAPES[0])
    acquisition = thing.scan(turn(16, 3))
    solvers = [
        ImageSolver(Objective(acquisition, thing.flow, Balance(0.2), "brightness")) for _ in "ab"
    ]
    solvers[1]._gain = 12.0
    values = []
    for _ in range(80):
        for solver in solvers:
            solver.step()
        values.append(solvers[1].value)
    assert values == sorted(values, reverse=True)
    assert values[-1] < 1.1 * solvers[0].value
