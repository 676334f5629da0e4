"""Motion during the only scan.

A full turn sees each direction twice, so its halves are two scans like any others. Less shows only
a part of a steady affine motion. A jolt shows in either. Of these, the flow is kept that best
predicts views left out, if it does so better than no motion.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.alignment.matching import balance_for
from napari_flowct.compute.estimation.models.field_fit import report_of
from napari_flowct.compute.estimation.models.rigid import UNKNOWN
from napari_flowct.compute.estimation.search.affine import STEADY, AffineFit
from napari_flowct.compute.measurement.acquisition import Acquisition, altered
from napari_flowct.compute.motion.field import Flow, moves, no_flow
from napari_flowct.compute.motion.reshaping import hastened
from napari_flowct.compute.reconstruction.objective import Balance
from napari_flowct.compute.reconstruction.redundancy import covered_arc
from napari_flowct.compute.reconstruction.validation import Trial
from napari_flowct.compute.runtime.progress import notify, part

_STAGE = "Estimating flow"
_COVERED = 0.9  # of half a turn
_LEAST_GAIN = 0.01  # the share by which the misfit of the views left out must fall


def single_scan_flow(
    scan: Acquisition,
    of_halves: Callable[[Acquisition], Flow],
    static: np.ndarray | None,
    conserve: str,
) -> Flow:
    """Of a loaded scan. `of_halves` estimates the flow of two scans."""
    halves, affine = halves_of(scan), AffineFit(scan, static, conserve)
    report = {**report_of([]), "rounds": 1, "bodies": 1, "error_length": scan.image_shape[-1] / 4}
    with part(_STAGE, 0, 0.6):
        if halves:
            flows = [hastened(of_halves(halves), 2)]
        else:
            flows = [replace(affine.flow(STEADY), report=report | {"motion": "steady"})]
    with part(_STAGE, 0.6, 0.9):
        if jolt := affine.jolt():
            flows.append(replace(affine.flow(jolt), report=report | {"motion": "jolt"}))
    flow, helps = flows[0], False
    if any(map(moves, flows)):
        misfit = partial(_misfit, scan, balance_for(scan, tied=False), conserve)
        least, flow = min(((misfit(flow), flow) for flow in flows), key=lambda pair: pair[0])
        helps = least < (1 - _LEAST_GAIN) * misfit(no_flow(flow.shape))
    if not halves:
        found = "Only an affine part of it was fitted" if helps else "None was found"
        notify(
            f"A single scan of less than a full turn shows little of any motion. {found}, and "
            "more may have gone unseen. A full turn, or a second scan, would tell."
        )
    elif moves(flow) and not helps:
        notify(
            "The two halves of the scan differ, but no flow explains the views better than none. "
            "The object is taken to be still; check the center, and align the views."
        )
    if helps:
        return flow
    errors = flow.errors
    if errors is not None:  # what was found and not kept is as much in doubt
        errors = np.hypot(errors, np.minimum(np.abs(flow.coefficients), UNKNOWN))
    still = {"coefficients": 0 * flow.coefficients, "errors": errors, "partition": None}
    return replace(flow, **still, report={**flow.report, "motion": "none", "bodies": 1})


def halves_of(scan: Acquisition) -> Acquisition | None:
    """The scan as two, if each of them sees all directions."""
    count = scan.scans[0].stop
    middle = int(np.searchsorted(scan.times[:count], 0.5 - 1e-9))
    scans = slice(0, middle), slice(middle, count)
    if (
        not 0 < middle < count
        or min(covered_arc(scan.angles[s], np.pi) for s in scans) < _COVERED * np.pi
    ):
        return None
    return altered(scan, scans=scans, views_per_scan=(middle, count - middle), times=2 * scan.times)


def _misfit(scan: Acquisition, balance: Balance, conserve: str, flow: Flow) -> float:
    trial = Trial(scan, flow, balance, conserve)
    return trial.misfit(trial.fit())
