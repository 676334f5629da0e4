"""What each command does. All return the exit status."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path

from napari_flowct.cli.arguments import outputs_of, settings_of
from napari_flowct.cli.terminal import Terminal, explain
from napari_flowct.compute.measurement.acquisition import altered
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.compute.runtime.threads import set_threads
from napari_flowct.compute.simulation.scanner import simulate
from napari_flowct.io.common.atomic import require_room
from napari_flowct.io.common.raw import noting
from napari_flowct.io.formats.acquisition_file import save_acquisition
from napari_flowct.io.reading import read
from napari_flowct.io.results.result import is_replaceable, is_result, load
from napari_flowct.pipeline import paper
from napari_flowct.pipeline.batch import (
    RESULT_SUFFIX,
    distinct_stems,
    find_experiments,
    series_stem,
    stem_of,
)
from napari_flowct.pipeline.execution.planning import plan
from napari_flowct.pipeline.execution.stages import run
from napari_flowct.pipeline.exports.outputs import Outputs
from napari_flowct.pipeline.exports.picture import save_picture
from napari_flowct.pipeline.settings.settings import Settings

_FILE_SUFFIXES = (".tif", ".tiff", ".png", ".h5", ".hdf5", ".nx", ".nxs", ".npy", ".npz", ".mat")


def _run(args: argparse.Namespace, terminal: Terminal) -> int:
    set_threads(args.threads)
    settings, outputs = settings_of(args), outputs_of(args)
    if args.output.is_file():
        raise InputError(f"{args.output} is a file. Give a folder as the output.")
    is_named = args.output.suffix == ".zarr"
    if args.output.suffix.lower() in _FILE_SUFFIXES and not (is_named or args.output.is_dir()):
        raise InputError(
            f"{args.output} would be a folder. Give a folder's name as the output, and add --tiff "
            "for TIFF files."
        )
    if args.save_settings:
        require_room(args.save_settings, args.overwrite)
    found = find_experiments(args.inputs, args.output, settings, batch=args.batch)
    is_series = args.series and len(found) > 1
    sources = [tuple(found)] if is_series else [(path,) for path in found]
    stems = [series_stem(found)] if is_series else distinct_stems(found)
    if is_named and len(sources) > 1:
        raise InputError(f"There are {len(sources)} experiments. Give a folder as the output.")
    ending = ("-preview" if settings.preview else "") + RESULT_SUFFIX
    results = [args.output / (stem + ending) for stem in stems]
    run_one = partial(_run_one, settings=settings, outputs=outputs, args=args, terminal=terminal)
    if len(sources) == 1:
        run_one(sources[0], args.output if is_named else results[0])
        status = 0
    else:
        status = _run_batch(run_one, dict(zip(sources, results, strict=True)), args, terminal)
    # Last, so that the file is not in the way of a command that is corrected or resumed.
    if args.save_settings:
        settings.save(args.save_settings, overwrite=args.overwrite)
        terminal.tell(f"Wrote {args.save_settings}")
    return status


def _run_batch(
    run_one: Callable[[tuple[Path, ...], Path], None],
    experiments: dict[tuple[Path, ...], Path],
    args: argparse.Namespace,
    terminal: Terminal,
) -> int:
    failed = []
    for number, (source, result) in enumerate(experiments.items(), 1):
        terminal.tell(f"[{number}/{len(experiments)}] {source[0]}")
        try:
            run_one(source, result)
        except Exception as error:
            if args.traceback:
                raise
            terminal.end_bar()
            terminal.say(f"Error in {source[0].name}: {explain(error)}")
            failed.append(source)
    terminal.tell(f"{len(experiments) - len(failed)} of {len(experiments)} experiments succeeded.")
    for source in failed:
        terminal.say(f"Failed: {source[0]}")
    return 1 if failed else 0


def _run_one(
    source: tuple[Path, ...],
    path: Path,
    settings: Settings,
    outputs: Outputs,
    args: argparse.Namespace,
    terminal: Terminal,
) -> None:
    if args.skip_finished and is_result(path):
        terminal.tell(f"Skipped: {path} is finished.")
        return
    stem = path.with_name(stem_of(path))
    copy = stem.with_name(f"{stem.name}-acquisition.h5")
    if not args.dry_run:
        require_room(path, args.overwrite, is_replaceable)
        for file in [*outputs.paths(stem).values(), *([copy] if args.save_acquisition else [])]:
            require_room(file, args.overwrite)
    settings = settings.located(source[0])
    shown: list[str] = []
    with noting(shown):
        acquisition = read(source, **settings.read)
    terminal.tell(*(note for note in acquisition.notes if note not in shown))
    outputs.check(acquisition)
    needs = plan(acquisition, settings, memory=args.memory, scheduler=args.scheduler)
    terminal.tell(needs)
    if args.dry_run:
        return
    result = run(
        acquisition,
        path,
        settings,
        memory=needs.budget,
        scheduler=args.scheduler,
        overwrite=args.overwrite,
    )
    terminal.tell(*result.notes[len(acquisition.notes) :], f"Wrote {path}")
    files = outputs.write(result, stem, overwrite=args.overwrite)
    if args.save_acquisition:
        geometry = replace(
            acquisition.geometry, center=result.geometry.center, tilt=result.geometry.tilt
        )
        aligned = altered(acquisition, geometry=geometry, shifts=result.shifts, notes=result.notes)
        save_acquisition(copy, aligned, overwrite=args.overwrite)
        files.append(copy)
    terminal.tell(*(f"Wrote {file}" for file in files))


def _export(args: argparse.Namespace, terminal: Terminal) -> int:
    result, outputs = load(args.result), outputs_of(args)
    source = args.result.resolve()
    stem = (args.output or source.parent) / stem_of(source)
    if not (paths := outputs.paths(stem)):
        raise InputError(
            "Say what to export: --tiff, --vectors, --bodies, --shifts, --measure, --track or "
            "--picture."
        )
    for path in paths.values():
        require_room(path, args.overwrite)
    files = outputs.write(result, stem, overwrite=args.overwrite)
    terminal.tell(*(f"Wrote {file}" for file in files))
    return 0 if files else 1


def _demo(args: argparse.Namespace, terminal: Terminal) -> int:
    screen = sys.platform != "linux" or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    if screen and not args.picture and find_spec("napari"):
        if subprocess.call([sys.executable, "-m", "napari_flowct.plugin"]) == 0:
            return 0
        notify("napari did not run, so the demo is drawn as a picture.")
    result = run(simulate(motion="vortex", speed=2.0, noise=1.0).acquisition)
    names = (Path(f"flowct-demo-{n}.png" if n > 1 else "flowct-demo.png") for n in count(1))
    path = next(name for name in names if not name.exists())
    save_picture(path, result)
    terminal.tell(f"Wrote {path}")
    return 0


def _paper(args: argparse.Namespace, terminal: Terminal) -> int:
    terminal.tell(paper.reproduce(args.output, size=args.size, overwrite=args.overwrite))
    return 0


COMMANDS = {"run": _run, "export": _export, "demo": _demo, "paper": _paper}
