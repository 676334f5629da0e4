"""Runs under budgets that change how their work is done."""

import numpy as np
from ellipses import Ellipses, rms, turn
from grains import Grains

import napari_flowct as fct
from napari_flowct.pipeline.execution import planning
from napari_flowct.pipeline.execution.planning import BASE_BYTES

UNALIGNED = {"center": False, "tilt": False, "shifts": False}


def test_a_tight_budget_does_not_cost_the_flow_its_accuracy(notices):
    grains = Grains((72, 48, 48), 250, 1.5, speed=1)
    acquisition, settings = grains.scan(3, 48, 0.5), fct.Settings(align=UNALIGNED, until="flow")
    budget = BASE_BYTES + 110e6
    assert fct.plan(acquisition, settings, memory=budget).binning == 2
    tight, roomy = (fct.run(acquisition, None, settings, memory=m).flow for m in (budget, "4GB"))
    assert tight.report["binning"] == 1
    assert grains.error(tight, 1.5) < 1.1 * grains.error(roomy, 1.5)
    assert not any("binning" in notice for notice in notices)


def test_a_cone_that_does_not_fit_is_corrected_in_fans_and_says_so(notices, monkeypatch):
    monkeypatch.setattr(planning, "_flow_peak", lambda *_: 0)  # its least would hide the cone's
    thing = Ellipses((160, 32, 32), [[0, 0, 0], [0, 0, 0.1], [0, -0.1, 0]], (0, 1, 0))
    cone = thing.scan(turn(64, 2, 2 * np.pi), fct.ConeBeam(100, 0, 15.5))
    settings, truth = fct.Settings(align=UNALIGNED, flow={"rounds": 2}), thing.image(0.5)
    tight = fct.run(cone, None, settings, memory=BASE_BYTES + 12e6)
    assert any("slabs of its FDK" in notice for notice in tight.notices)
    assert rms(tight.corrected[0] - truth) < 0.9 * rms(tight.frames[0] - truth)
    np.testing.assert_allclose(tight.frames, fct.reconstruct(cone), atol=1e-4)
    assert not any(
        "FDK" in notice for notice in fct.run(cone, None, settings, memory="4GB").notices
    )
