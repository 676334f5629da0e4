"""A folder of TIFF projections, or of a folder for each scan."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.lazy import LazyArray, transposed
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.io.common import lists, named, stacks
from napari_flowct.io.common.format import Format
from napari_flowct.io.common.raw import RawScan, Stored
from napari_flowct.io.formats import tiff

_LISTS = (".txt", ".csv", ".tsv", ".dat", ".ang")
_SINOGRAM = re.compile(r"sinogram|sinos?\b")


def has_tiffs(folder: Path) -> bool:
    return folder.is_dir() and any(_tiffs(place) for place in [folder, *_folders(folder)])


def open_folder(folder: Path, dataset: str | None = None) -> RawScan:
    places = [place for place in _folders(folder) if not _role(place.stem)]
    series = {place: _views(place) for place in [folder, *places]}
    places = _largest_series([place for place in places if series[place]])
    loose, most = series[folder], max((len(series[place]) for place in places), default=0)
    if loose and len(loose) >= most and not (most and _role(loose[0].stem)):
        places = [folder]
    if not places:
        raise InputError(f"{folder} holds no TIFF projections. Choose the folder that has them.")
    scans = [series[place] for place in places]
    for numbered in places, *scans:
        _report_gaps(numbered)
    views = [file for scan in scans for file in scan]
    flats, darks = (_beside(folder, places, scans, role) for role in ("flat", "dark"))
    found = {file for place in {folder, *places} for file in _tiffs(place)}
    skipped = sorted(file.name for file in found - {*views, *flats, *darks})
    files = views[0].name
    if len(views) > 1:
        files = f"{len(views)} files in {len(places)} folder(s), from {files} to {views[-1].name}"
    notes = [f"The views are in {files}, with {len(flats)} flat(s) and {len(darks)} dark(s)."]
    if skipped:
        notes.append(f"Skipped {len(skipped)} other TIFF file(s): {', '.join(skipped[:5])}.")
    flat_stacks = [_stack([file]) for file in flats]
    raw = replace(
        _arranged(scans),
        flats=_joined(flat_stacks, "flats"),
        darks=_joined([_stack([file]) for file in darks], "darks"),
        flat_positions=np.repeat(list(flats.values()), [len(stack) for stack in flat_stacks]),
    )
    if listed := _angle_list(folder):
        try:
            angles, unsure = lists.read_angles(listed)
            raw = replace(raw, angles=angles, unsure=unsure)
            notes.append(f"The folder has angles in {listed.name}.")
        except InputError as error:
            notify(f"{listed.name} is not used. {error}")
    return replace(raw, notes=(*notes, *raw.notes))


def images_in(folder: Path) -> LazyArray:
    """Every image in a folder of flats or darks."""
    images = _joined([_stack([file]) for file in _tiffs(folder)], f"images in {folder.name}")
    if images is None:
        raise InputError(f"{folder} holds no TIFF files. Choose the folder that has them.")
    return images


def _arranged(scans: list[list[Path]]) -> RawScan:
    """Each file is a view, unless it is called a sinogram or holds a whole stack."""
    files = [file for scan in scans for file in scan]
    first = _image(files[0])
    geometry = named.geometry_of(first)
    if len(files) == 1 or first.attrs.get("multifile"):  # an OME file brings the others with it
        return named.among({"": first}, files[0], None)
    if first.data.ndim > 2:
        parts = [_image(file).data for file in files]
        counts = tuple(map(len, parts))
        return RawScan(
            _joined(parts, "stacks"),
            axes=("view", "row", "column"),
            views_per_scan=counts if len(set(counts)) == 1 else None,
            geometry=geometry,
        )
    if not _SINOGRAM.search(" ".join(_words(f"{files[0].parent.name} {files[0].stem}"))):
        return RawScan(
            _stack(files),
            axes=("view", "row", "column"),
            views_per_scan=tuple(map(len, scans)) if len(scans) > 1 else None,
            geometry=geometry,
        )
    notes = (f"Going by its name, {files[0].name} is taken to be the sinogram of one row.",)
    if len(scans) == 1:
        return RawScan(
            _stack(files), axes=("row", "view", "column"), geometry=geometry, notes=notes
        )
    data = _joined([transposed(_stack(scan), [None, 0, 1, 2]) for scan in scans], "scans")
    return RawScan(data, axes=("scan", "row", "view", "column"), geometry=geometry, notes=notes)


def _tiffs(folder: Path) -> list[Path]:
    return [path for path in stacks.visible(folder) if path.suffix.lower() in tiff.SUFFIXES]


def _folders(folder: Path) -> list[Path]:
    return [path for path in stacks.visible(folder) if path.is_dir()]


def _words(name: str) -> list[str]:
    return re.findall(r"i0\b|[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower())


def _role(name: str) -> str | None:
    for role, pattern in ("dark", named.DARK), ("flat", named.FLAT):
        if any(re.fullmatch(pattern, word) for word in _words(name)):
            return role
    return None


def _series(paths: list[Path]) -> list[list[Path]]:
    """Group the paths whose names differ only in their numbers, the largest group first."""
    groups = defaultdict(list)
    for path in paths:
        groups[stacks.NUMBER.sub("#", stacks.label(path).lower())].append(path)
    return sorted(groups.values(), key=len, reverse=True)


def _largest_series(paths: list[Path]) -> list[Path]:
    first, *others = _series(paths) or [[]]
    if others and len(others[0]) > len(first) / 2:
        raise InputError(
            f"{first[0].parent} holds more than one series, such as {first[0].name} and "
            f"{others[0][0].name}. Open each from a folder of its own, or run such folders with "
            "`flowct run --batch`."
        )
    return first


def _views(folder: Path) -> list[Path]:
    files = _tiffs(folder)
    shared = _shared_words(files)
    views = [file for file in files if not _own_role(file, shared)]
    # A few loose files above the folders of the scans are not views, whatever they are.
    return _largest_series(views) if any(len(s) > 1 for s in _series(views)) else views[:1]


def _shared_words(files: list[Path]) -> set[str]:
    """The words in most names are the sample's, be it "dark_chocolate"."""
    largest = next(iter(_series(files)), [])
    has_rival = any(not _role(series[0].stem) and len(series) > 1 for series in _series(files))
    return set(_words(largest[0].stem)) if len(largest) > 5 and not has_rival else set()


def _own_role(file: Path, shared: set[str]) -> str | None:
    return _role(" ".join(word for word in _words(file.stem) if word not in shared))


def _beside(
    folder: Path, places: list[Path], scans: list[list[Path]], role: str
) -> dict[Path, int]:
    """The flats or darks that go with the views, each with the number of views before it."""
    starts = np.cumsum([0, *map(len, scans)]).tolist()
    spans = {folder: (0, [file for scan in scans for file in scan])}
    spans |= {
        place: (start, scan) for place, start, scan in zip(places, starts, scans, strict=False)
    }
    found = {}
    for place, (start, views) in spans.items():
        shared = set(_words(views[0].stem))
        files = [file for file in _tiffs(place) if _own_role(file, shared) == role]
        files += [f for sub in _folders(place) if _role(sub.name) == role for f in _tiffs(sub)]
        numbers = [(stacks.numbers(view) or [0])[-1] for view in views]
        # A camera that numbers all its frames in one run tells when each was taken.
        own = [(stacks.numbers(file) or [-1])[-1] for file in files]
        is_one_run = -1 not in own and not set(own) & set(numbers) and place in places
        for file, number in zip(files, own, strict=True):
            if {"after", "post", "end"} & set(_words(str(file.relative_to(place)))):
                found[file] = start + len(views)
            else:
                found[file] = start + (int(np.searchsorted(numbers, number)) if is_one_run else 0)
    return found


def _report_gaps(paths: list[Path]) -> None:
    steps = {
        (before, after): stacks.numbers(after)[k] - stacks.numbers(before)[k]
        for before, after in pairwise(paths)
        for k in np.flatnonzero(np.subtract(stacks.numbers(after), stacks.numbers(before)))[:1]
    }
    usual = min(steps.values(), default=0)
    if gaps := [pair for pair, step in steps.items() if step > 1.5 * usual]:
        notify(
            f"The numbers in {paths[0].parent.name} have {len(gaps)} gap(s), the first between "
            f"{gaps[0][0].name} and {gaps[0][1].name}. Check that the angles fit what is there."
        )


def _angle_list(folder: Path) -> Path | None:
    found = [
        path
        for path in stacks.visible(folder)
        if path.suffix.lower() in _LISTS and re.search("angle|theta", path.stem, re.I)
    ]
    return found[0] if len(found) == 1 else None


def _image(file: Path) -> Stored:
    return stacks.first_image(file, tiff.arrays)


def _joined(parts: list[LazyArray], what: str) -> LazyArray | None:
    return stacks.concatenated(parts, what) if parts else None


def _stack(files: list[Path]) -> LazyArray:
    return stacks.stack(files, tiff.arrays)


FORMAT = Format(open_folder, recognizes=has_tiffs)
