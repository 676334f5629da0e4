"""Whether a correction is worth having: does it predict views left out as well as the frames do?"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, binned
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.reconstruction.correction import correct
from napari_flowct.compute.reconstruction.data_term import DataTerm
from napari_flowct.compute.reconstruction.frames import reconstruct
from napari_flowct.compute.reconstruction.validation import sample_of, split_views
from napari_flowct.compute.runtime.progress import notify, part, watch
from napari_flowct.compute.simd.filters import blur

_STAGE = "Checking the correction"
_WORSE = 1.02
_SMOOTHEST = 1 / 24  # of the width: smoother misfit is mostly matter outside the image


def notice_worse_images(
    acquisition: Acquisition,
    flow: Flow,
    correct_options: Mapping[str, Any],
    frame_options: Mapping[str, Any],
) -> None:
    """Make a sample of both without some views, and compare them on those."""
    sample, flow = sample_of(acquisition, flow)
    given, left_out = split_views(binned(sample, 1))
    k, conserve = sample.n_scans // 2, correct_options.get("conserve", "brightness")
    with watch(on_notice=lambda _: None), part(_STAGE, 0, 1):
        corrected = correct(given, flow, times=[k + 0.5], **correct_options)[0]
        frame = reconstruct(given, times=[k + 0.5], **frame_options)[0]

    def misfit(image: np.ndarray, along: Flow | None) -> float:
        term = DataTerm(left_out, along, k, sample.image_pixel_size, conserve)
        rough = np.stack(
            [view - blur(view, _SMOOTHEST * view.shape[-1]) for view in term.residual(image)]
        )
        return float(np.sqrt(np.square(rough * term.roots, dtype=float).mean()))

    ours, plain = misfit(corrected, flow), misfit(frame, None)
    if not ours <= _WORSE * plain:
        notify(
            f"The corrected images predict views that were left out worse than the frames do, by "
            f"{ours / plain - 1:.0%}. Prefer the frames, or leave the correction's settings to the "
            "data and check the flow."
        )
