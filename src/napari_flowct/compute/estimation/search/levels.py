"""The search from coarse levels to fine ones, down to the binning at which a window's data fit."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.equations.groups import sees_twice
from napari_flowct.compute.estimation.equations.image_level import ImageLevel
from napari_flowct.compute.estimation.equations.image_loading import flat_images
from napari_flowct.compute.estimation.equations.level import Level
from napari_flowct.compute.estimation.equations.normal import Equations
from napari_flowct.compute.estimation.equations.pulls import FEWEST_ROWS, FINEST
from napari_flowct.compute.estimation.equations.view_level import ViewLevel
from napari_flowct.compute.estimation.models.motion import Grid, Motion
from napari_flowct.compute.estimation.models.setting import Setting
from napari_flowct.compute.estimation.models.timeline import KNOTS, Timeline, finest_knots
from napari_flowct.compute.estimation.search.blocks import STAGE, Blocks, block_layout
from napari_flowct.compute.estimation.search.loop import Search, State
from napari_flowct.compute.estimation.search.options import Drawn, Options
from napari_flowct.compute.estimation.search.proposals import Proposer
from napari_flowct.compute.estimation.search.rivals import rivals, starts
from napari_flowct.compute.measurement.acquisition import Acquisition, flattened
from napari_flowct.compute.measurement.images import Images
from napari_flowct.compute.measurement.loading import binning_within
from napari_flowct.compute.runtime.jobs import RunJobs, answer_of, run_here, run_together
from napari_flowct.compute.runtime.progress import notify, part
from napari_flowct.compute.runtime.threads import quiet_blas

# Larger images are binned. A flow has far fewer degrees of freedom than they have pixels.
_MOST_COLUMNS, _MOST_PIXELS = 640, 2_500_000
_FEWEST_COLUMNS = 24  # of a level: still coarser matches are made by blurring
_SPANS = {2: 32, 3: 16}  # spline intervals across the image
_CLOSEST_SPACING = {2: 4, 3: 6}  # binned pixels
_POINT_BYTES = {2: 10_000, 3: 25_000}  # for a point of the grid: its waves' spectra, and tensors
_SHORTEST_WAVE = 8.0  # times the blur: a shorter one would reshape edges, not move them
_MOST_ROUNDS = 8
# Times the blur: a step this short ends a level, or the last level.
_ROUGHLY_SETTLED, _SETTLED = 0.08, 0.025
# The weight of what the views of one direction share. A coarse template takes up nearly all of it.
_COARSE_SHARING = 0.1
# A fine timeline is tried for so few scans. It has at most so many knots in all, or with a signal.
_QUICK_SCANS, _QUICK_KNOTS, _SIGNAL_KNOTS = 3, 192, 512
_FOLLOWED = 0.3  # the share of a signal that a timeline may miss


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `motion` and the `equations` for a change of it, with the last level's `setting`.

    `cells` are that level's, as pixel positions along each axis.
    """

    motion: Motion
    equations: Equations
    setting: Setting
    cells: list[np.ndarray]
    blank_scans: tuple[int, ...]
    depth: int
    rounds: int

    @classmethod
    def of(cls, state: State, search: Search, depth: int) -> "Estimate":
        level = search.blocks.level
        cells, blank = level.at_full_size(level.cells), level.blank_scans
        return cls(state.motion, state.equations, search.setting, cells, blank, depth, state.rounds)


def default_binning(source: Acquisition | Images) -> int:
    return binning_within(source, _MOST_COLUMNS, _MOST_PIXELS)


def default_depth(columns: int) -> int:
    """Enough halvings for the widest blur to be about a twentieth of the image."""
    return max(1, round(np.log2(columns / 30)))


def closest_spacing(shape: tuple[int, ...], binning: int) -> int:
    return binning * _CLOSEST_SPACING[_moving_axes(shape, binning)]


def default_spacing(shape: tuple[int, ...], binning: int) -> int:
    spans = _SPANS[_moving_axes(shape, binning)]
    spacing = 2 * binning * round(max(shape[-2:]) / binning / spans / 2)
    return max(spacing, closest_spacing(shape, binning))


def _moving_axes(shape: tuple[int, ...], binning: int) -> int:
    return 3 if len(shape) == 3 and shape[0] >= 2 * binning else 2


def level_at(
    source: Acquisition | Images,
    binning: int,
    spacing: float | None = None,
    blank: tuple[int, ...] = (),
) -> Level:
    cell = max(1, round((spacing or default_spacing(source.image_shape, binning)) / binning / 2))
    if isinstance(source, Images):
        return ImageLevel(flat_images(source), binning, cell, blank)
    return ViewLevel(flattened(source), binning, cell, blank)


def search_at(
    level: Level,
    motion: Motion,
    options: Options,
    scale: float,
    room: float,
    run: RunJobs,
) -> Search:
    """The level's blur is `scale` times that of the last level."""
    level = replace(level, per_scan=motion.timeline.per_scan if motion.timeline.is_fine else 1)
    # At first only neighbors are near enough to each other to share a template.
    longest = 2 if scale > 1 else max(2, level.blank.n_scans)
    with part(STAGE, 0, 0):
        balance, blur = answer_of(run, STAGE, level.balance), level.width * level.binning
    layout = block_layout(level, motion.flow, longest, balance.margin, room)
    # A lone half turn shows too little to tell the timing, or the axis from a drift.
    shape, is_told = level.blank.image_shape, sees_twice(level.blank)
    kind = options.motion if is_told or options.motion != "auto" else "steady"
    has_views = isinstance(level, ViewLevel)
    # Sudden motion would have shown between neighbors. What only all scans show may be change.
    quickest = min(1.0, (scale - 1) / 2) if motion.terms or scale > 1 else 1.5
    setting = Setting(
        motion.timeline,
        level.groups,
        kind if has_views or kind != "auto" else "steps",  # images show only where each step ends
        options.smoothness,
        shortest=max(2.5 * motion.grid.spacing, _SHORTEST_WAVE * blur),
        quickest=0 if motion.timeline.is_fine else quickest,
        first=int(len(shape) == 3 and shape[0] < FEWEST_ROWS),
        binning=level.binning,
        is_told=is_told,
        axis_shows=is_told and has_views,
        voxel=np.array(getattr(level.source, "voxel_size", np.ones(len(shape)))),
    )
    settled = blur * (_SETTLED if scale == 1 else _ROUGHLY_SETTLED)
    rounds = options.rounds if scale == 1 and options.rounds else _MOST_ROUNDS
    # Binned texture is aliased, which looks like motion that repeats with each half turn.
    # A lone half turn has nothing else to go by.
    is_sharp = scale == 1 and (level.binning == 1 or not is_told)
    sharing = 1.0 if is_sharp or motion.timeline.is_fine else _COARSE_SHARING
    blocks = Blocks(level, layout, balance, options.conserve, sharing)
    return Search(blocks, setting, run, settled, rounds)


def estimate_bytes(window: Acquisition | Images, binning: int, margin: int) -> int:
    """About the most memory that `first_estimate` takes, with this `outside_margin`."""
    level = level_at(window, binning)
    views = level.blank
    images = 2 * views.n_scans * math.prod(views.image_shape)  # from which borders are drawn
    held = 4 * (4 * math.prod(views.data.shape) + images)
    return level.block_bytes(views, -(-margin // binning)) + held + _pull_bytes(level)


def fit_bytes(level: Level, grid: Grid) -> int:
    """About the most memory that the fit to all blocks takes. On a usual grid that is little."""
    return _pull_bytes(level) + _POINT_BYTES[len(grid.shape)] * math.prod(map(len, grid.axes))


def _pull_bytes(level: Level) -> int:
    return 48 * len(level.groups.starts) * len(level.cells) * math.prod(map(len, level.cells))


def first_estimate(source: Acquisition | Images, binning: int, options: Options) -> Estimate:
    """Of a window of scans, all of whose views fit in memory at this binning."""
    with part(STAGE, 0, 0.03):
        raw = level_at(source, binning, options.spacing).in_memory()
        descent = _Descent(raw.cleaned(), raw, options)
    shape, columns = raw.source.image_shape, min(raw.blank.image_shape[-2:])
    static = None
    if isinstance(options.static, np.ndarray):
        static = options.static.reshape(options.static.shape[-len(shape) :])
    timeline = _first_timeline(source, options)
    grid = Grid(shape, options.spacing or default_spacing(shape, binning))
    motion = Motion(grid, timeline, np.zeros(timeline.size), static)
    depth = (
        default_depth(columns)
        if options.depth is None
        else min(int(options.depth), int(np.log2(columns / 6)))
    )
    scales = [2.0**k for k in range(depth + 1, -1, -1)]
    ends = 0.03 + 0.97 * np.linspace(0, 1, len(scales) + 1) ** 2
    with quiet_blas():
        for done, scale in enumerate(scales):
            with part(STAGE, ends[done], ends[done + 1]):
                search, state = descent.at(scale, motion)
            motion = state.motion
    return Estimate.of(state, search, depth)


def _first_timeline(source: Acquisition | Images, options: Options) -> Timeline:
    """A fine one only if a signal needs it."""
    signal, n_scans = options.signal, source.n_scans
    for per_scan in KNOTS, finest_knots(n_scans, len(source.times), _SIGNAL_KNOTS):
        timeline = Timeline(source.times, n_scans, per_scan, signal)
        if signal is None or options.motion in ("steady", "steps"):
            return timeline
        followed = timeline.values(signal.times) @ timeline.following(options.motion)
        # The pulses of a trigger are not themselves a course.
        missed = (followed - signal.shapes).std(axis=0)[:2].min()
        if missed < _FOLLOWED:
            return timeline
    notify("signal-too-quick", n_scans=n_scans)
    return timeline


@dataclass(frozen=True)
class _Descent:
    """The levels that are held in memory. `base` is the finest, and `raw` that with its rings."""

    base: Level
    raw: Level
    options: Options

    def at(self, scale: float, motion: Motion) -> tuple[Search, State]:
        """Bodies are drawn from images along the motion, at the levels that are fine enough."""
        options, has_bodies = self.options, scale in (2, 1)
        proposer_for = partial(Proposer, self.base, self.raw, options.conserve)
        if has_bodies and isinstance(options.bodies, Drawn) and not motion.bodies.partition:
            motion = proposer_for(motion).given(motion, options.bodies)
        has_bodies &= options.bodies is None and options.motion != "steady"
        search = self._search(scale, motion)
        with part(STAGE, 0, 0.7):
            state = search.descended(
                starts(motion, scale),
                proposer_for(motion) if has_bodies else None,
                rivals=rivals(motion, scale, search.setting.motion),
                fewest=min(len(motion.terms), 3) if scale == 1 else 1,
            )
        with part(STAGE, 0.7, 0.7):
            if scale == 2 and (quicker := self._quickened(search, state.motion)):
                return self.at(scale, quicker)
        if has_bodies and state.motion.terms:
            with part(STAGE, 0.7, 1):
                state = search.parted(state, proposer_for(state.motion), scale == 2)
        with part(STAGE, 1, 1):
            return search, search.as_front(state) if scale == 1 else state

    def _search(self, scale: float, motion: Motion) -> Search:
        coarsest = max(1, min(self.base.blank.image_shape[-2:]) / _FEWEST_COLUMNS)
        factor = min(int(scale), 2 ** int(np.log2(coarsest)))
        level = self.base.coarser(factor, FINEST * scale / factor)
        # So many of its jobs take no more memory than one of the finest level.
        run = partial(run_together, most=factor**2) if factor > 1 else run_here
        return search_at(level, motion, self.options, scale, np.inf, run)

    def _quickened(self, search: Search, motion: Motion) -> Motion | None:
        """On a fine timeline, if the views ask for one. It makes all later fits far slower."""
        source = self.base.source
        per_scan = finest_knots(source.n_scans, len(source.times), _QUICK_KNOTS)
        may_swing = search.setting.motion in ("auto", "smooth") and source.n_scans <= _QUICK_SCANS
        if per_scan <= motion.timeline.per_scan or not may_swing:
            return None
        fine = motion.on(Timeline(source.times, source.n_scans, per_scan, self.options.signal))
        return self._search(4, fine).quickened(motion, search.blocks)
