"""The `flowct` command."""

import argparse
import io
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_flowct import __version__
from napari_flowct.compute.errors import InputError
from napari_flowct.compute.flow.measures import SCALARS
from napari_flowct.compute.progress import notify, watch
from napari_flowct.compute.simulation import simulate
from napari_flowct.compute.threads import set_threads
from napari_flowct.io.acquisition_file import save_acquisition
from napari_flowct.io.atomic import require_room
from napari_flowct.io.reading import read
from napari_flowct.io.result import is_replaceable, is_result, load
from napari_flowct.pipeline import paper
from napari_flowct.pipeline.batch import RESULT_SUFFIX, distinct_stems, find_experiments, stem_of
from napari_flowct.pipeline.options import OPTIONS, Option
from napari_flowct.pipeline.outputs import Outputs
from napari_flowct.pipeline.picture import save_picture
from napari_flowct.pipeline.planning import plan
from napari_flowct.pipeline.settings import STAGES, Settings, parse_span
from napari_flowct.pipeline.stages import run

_INTERRUPTED = 130  # what a shell reports after Ctrl+C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 if all went well, 1 if anything failed, 2 for bad usage."""
    args = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not stop a run that logs in ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
    terminal = _Terminal(args.quiet)
    try:
        with watch(terminal.show, on_notice=lambda message: terminal.say(f"Note: {message}")):
            return args.command(args, terminal)
    except KeyboardInterrupt:
        resumes = " Start the same command again and it resumes." if args.command is _run else ""
        terminal.say(f"Interrupted.{resumes}")
        return _INTERRUPTED
    except Exception as error:
        if args.traceback:
            raise
        terminal.say(f"Error: {_explain(error)}")
        return 1
    finally:
        terminal.end_bar()


def _explain(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Lower --memory, so that the chunks are smaller."
    return f"{type(error).__name__}: {error}. This is a fault of ours; --traceback shows where."


class _Terminal:
    """A progress bar for each stage and messages on standard error; results on standard output."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._lock = quiet, threading.Lock()
        self._bar: Any = None

    def show(self, stage: str, fraction: float) -> None:
        if self._quiet or not stage:
            return
        with self._lock:
            if self._bar is None or self._bar.desc != stage:
                if fraction >= 1:
                    return
                self.end_bar()
                self._bar = tqdm(
                    desc=stage,
                    total=1000,
                    bar_format="{desc:<28.28} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}",
                    mininterval=0.1 if sys.stderr.isatty() else 30,  # a log needs few lines
                    miniters=0,
                    smoothing=0,
                )
            self._bar.update(max(0, round(1000 * fraction) - self._bar.n))

    def end_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def say(self, message: str) -> None:
        tqdm.write(message, file=sys.stderr)

    def tell(self, *lines: object) -> None:
        self.end_bar()
        for line in lines:
            print(line, flush=True)


def _run(args: argparse.Namespace, terminal: _Terminal) -> int:
    set_threads(args.threads)
    settings, outputs = _settings(args), _outputs(args)
    if args.output.is_file():
        raise InputError(f"{args.output} is a file. Give a folder as the output.")
    if args.save_settings:
        settings.save(args.save_settings, overwrite=args.overwrite)
    experiments = find_experiments(args.inputs, args.output, settings, batch=args.batch)
    ending = ("-preview" if settings.preview else "") + RESULT_SUFFIX
    results = [args.output / (stem + ending) for stem in distinct_stems(experiments)]
    if len(experiments) == 1:
        result = args.output if args.output.suffix == ".zarr" else results[0]
        _run_one(experiments[0], result, settings, outputs, args, terminal)
        return 0
    if args.output.suffix == ".zarr":
        raise InputError(f"There are {len(experiments)} experiments. Give a folder as the output.")
    failed = []
    for number, (source, result) in enumerate(zip(experiments, results, strict=True), 1):
        terminal.tell(f"[{number}/{len(experiments)}] {source}")
        try:
            _run_one(source, result, settings, outputs, args, terminal)
        except Exception as error:
            if args.traceback:
                raise
            terminal.end_bar()
            terminal.say(f"Error in {source.name}: {_explain(error)}")
            failed.append(source)
    terminal.tell(f"{len(experiments) - len(failed)} of {len(experiments)} experiments succeeded.")
    for source in failed:
        terminal.say(f"Failed: {source}")
    return 1 if failed else 0


def _run_one(
    source: Path,
    path: Path,
    settings: Settings,
    outputs: Outputs,
    args: argparse.Namespace,
    terminal: _Terminal,
) -> None:
    if args.skip_finished and is_result(path):
        terminal.tell(f"Skipped: {path} is finished.")
        return
    stem = path.with_name(path.stem.removesuffix(".ome"))
    copy = stem.with_name(f"{stem.name}-acquisition.h5")
    if not args.dry_run:
        require_room(path, args.overwrite, is_replaceable)
        for file in [*outputs.paths(stem).values(), *([copy] if args.save_acquisition else [])]:
            require_room(file, args.overwrite)
    settings = settings.located(source)
    acquisition = read(source, **settings.read)
    terminal.tell(*acquisition.notes)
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
    terminal.tell(f"Wrote {path}")
    files = outputs.write(result, stem, overwrite=args.overwrite)
    if args.save_acquisition:
        save_acquisition(copy, acquisition, overwrite=args.overwrite)
        files.append(copy)
    terminal.tell(*(f"Wrote {file}" for file in files))


def _settings(args: argparse.Namespace) -> Settings:
    """The settings file, if there is one, with the flags laid over it."""
    base = Settings.load(args.settings) if args.settings else Settings()
    flags = {name: value for name, value in vars(args).items() if value is not None}
    changes: Any = {name: flags[name] for name in ("times", "until", "preview") if name in flags}
    for stage, options in OPTIONS.items():
        given = {name: flags[_flag(o)] for name, o in options.items() if _flag(o) in flags}
        changes[stage] = {**getattr(base, stage), **given}
    return replace(base, **changes)


def _outputs(args: argparse.Namespace) -> Outputs:
    return Outputs(
        picture=args.picture,
        tiff=args.tiff,
        vectors=args.vectors,
        measures=args.measure,
        points=args.track,
        since=args.since,
    )


def _export(args: argparse.Namespace, terminal: _Terminal) -> int:
    result, outputs = load(args.result), _outputs(args)
    source = args.result.resolve()
    stem = (args.output or source.parent) / stem_of(source)
    if not (paths := outputs.paths(stem)):
        raise InputError("Say what to export: --tiff, --vectors, --measure, --track or --picture.")
    for path in paths.values():
        require_room(path, args.overwrite)
    files = outputs.write(result, stem, overwrite=args.overwrite)
    terminal.tell(*(f"Wrote {file}" for file in files))
    return 0 if files else 1


def _demo(args: argparse.Namespace, terminal: _Terminal) -> int:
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


def _paper(args: argparse.Namespace, terminal: _Terminal) -> int:
    terminal.tell(paper.reproduce(args.output, size=args.size, overwrite=args.overwrite))
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="flowct", description="CT of things that move: estimate the motion and correct for it."
    )
    parser.add_argument("--version", action="version", version=f"napari-flowct {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., int], summary: str, usage: str) -> argparse.ArgumentParser:
        name = function.__name__.strip("_")
        # Abbreviated flags would stop working whenever a new flag is added.
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=f"flowct {name} {usage}",
            allow_abbrev=False,
        )
        sub.set_defaults(command=function)
        _switch(sub, "--quiet", "Show no progress bars.")
        _switch(sub, "--traceback", "Stop at an error and show where it came from.")
        if function is not _demo:
            _switch(sub, "--overwrite", "Replace earlier results.")
        return sub

    sub = command(_run, "Reconstruct, estimate the flow and correct.", "INPUT... -o OUT [options]")
    _add_run_flags(sub)
    _add_output_flags(sub, picture=True)
    _add_stage_flags(sub)
    sub = command(_export, "Write TIFF, CSV or a picture from a result.", "RESULT [options]")
    sub.add_argument("result", type=Path, metavar="RESULT", help="An .ome.zarr folder.")
    _output_flag(sub, help="The folder to write to. By default the one that holds the result.")
    _add_output_flags(sub, picture=False)
    sub = command(_demo, "Show a simulated example, in napari if there is a screen.", "[options]")
    _switch(sub, "--picture", "Write flowct-demo.png even if there is a screen.")
    sub = command(_paper, "Print the paper's tables beside our own figures.", "[options]")
    _output_flag(sub, default=Path("flowct-paper"), help="The folder for tables and figures.")
    sub.add_argument("--size", type=int, default=paper.PUBLISHED_SIZE, help="Pixels across.")
    return parser


def _switch(group: Any, flag: str, text: str) -> None:
    group.add_argument(flag, action="store_true", help=text)


def _output_flag(parser: argparse.ArgumentParser, **details: Any) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", **details)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="A scan, or a folder of experiments.")
    _output_flag(parser, required=True, help="A folder, or for one input a name ending in .zarr.")
    add("--settings", type=Path, metavar="FILE", help="A settings file. Flags take precedence.")
    add("--save-settings", type=Path, metavar="FILE", help="Write the settings of this command.")
    add("--times", type=_list_of(float), metavar="T,...", help="When to make images, in scans.")
    add("--until", choices=STAGES, help="The last stage to run.")
    add("--preview", action=argparse.BooleanOptionalAction, help="Only a volume's middle slice.")
    _switch(parser, "--dry-run", "Show what is read and what the run needs, then stop.")
    _switch(parser, "--batch", "Take each entry of an input folder as an experiment of its own.")
    _switch(parser, "--skip-finished", "Pass over experiments that already have a result.")
    _switch(parser, "--save-acquisition", "Also write the prepared data as HDF5.")
    add("--threads", type=int, metavar="N", help="Threads of this process. By default every core.")
    add("--memory", metavar="SIZE", help="The budget of a process, such as 4GB.")
    add("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster.")


def _add_output_flags(parser: argparse.ArgumentParser, picture: bool) -> None:
    group = parser.add_argument_group("files beside the result")
    group.add_argument(
        "--picture",
        action=argparse.BooleanOptionalAction,
        default=picture,
        help="Before, flow and after, with plots of misfit and speed, as PNG.",
    )
    _switch(group, "--tiff", "Frames and corrected images as TIFF for Fiji.")
    _switch(group, "--vectors", "The velocity as CSV.")
    group.add_argument(
        "--measure",
        action="append",
        default=[],
        choices=SCALARS,
        metavar="QUANTITY",
        help=f"A quantity as TIFF; may be repeated. One of: {', '.join(SCALARS)}.",
    )
    group.add_argument("--track", type=Path, metavar="CSV", help="Follow these ([z,] y, x) pixels.")
    group.add_argument(
        "--since",
        type=float,
        default=Outputs.since,
        metavar="T",
        help="The time that distance, strain and tracks count from (default: %(default)s).",
    )


# Where a flag takes other input than the keyword does in Python.
_FLAG_HELP = {
    "angles": "A text or CSV list in degrees, or the name of an array in the file.",
    "axes": "The axes of the stored array in order, from scan, view, row and column.",
    "start-degrees": "The first of evenly spaced angles.",
    "step-degrees": "The step of evenly spaced angles.",
    "source-to-axis": "A distance, in the unit of the pixel size.",
    "axis-to-detector": "A distance, in the unit of the pixel size.",
    "center": "The detector column of the rotation axis, counted from 0.",
    "center-row": "The detector row that is level with the source of a cone.",
    "pixel-size": "The width of a detector pixel.",
    "unit": "The unit of length, such as mm.",
    "flat": "A file, a folder, or the name of an array in the file.",
    "dark": "A file, a folder, or the name of an array in the file.",
    "conserve": "Whether matter keeps its brightness, or brightens when it is compressed.",
    "beam": "The shape of the beam.",
    "values": "What the numbers are.",
    "flow-static": 'A TIFF or .npy mask that is not zero where nothing moves, or "none".',
    **dict.fromkeys(("scans", "rows", "columns"), "The part to keep, counted from 0."),
}


def _flag(option: Option) -> str:
    """Options of reading go by their own names, and so does the one that two stages share."""
    plain = option.stage == "read" or option.name == "conserve"
    return (option.name if plain else f"{option.stage}-{option.name}").replace("_", "-")


def _add_stage_flags(parser: argparse.ArgumentParser) -> None:
    forms: dict[type | None, dict[str, Any]] = {
        bool: {"action": argparse.BooleanOptionalAction},
        int: {"type": int, "metavar": "N"},
        float: {"type": float, "metavar": "X"},
        str: {"metavar": "TEXT"},
        slice: {"type": partial(_parsed, parse_span), "metavar": "START:STOP"},
        list: {"type": _counts, "metavar": "N[,...]"},
        None: {"type": _file_or_name, "metavar": "FILE"},
    }
    added = set()
    for stage, options in OPTIONS.items():
        group = parser.add_argument_group(f"{stage} (what is not given is chosen from the data)")
        for option in options.values():
            if (flag := _flag(option)) in added:
                continue
            added.add(flag)
            text = _FLAG_HELP.get(flag, option.help).replace("%", "%%").replace("`", "")
            text += f" (default: {option.default})" if option.default else ""
            form = {"choices": list(option.choices)} if option.choices else forms[option.kind]
            if option.name == "static":
                form = form | {"type": lambda text: text != "none" and _file_or_name(text)}
            group.add_argument(f"--{flag}", dest=flag, help=text, **form)


def _parsed(parse: Callable[[str], Any], text: str) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _list_of(kind: type) -> Callable[[str], list[Any]]:
    return partial(_parsed, lambda text: [kind(item) for item in text.split(",")])


def _counts(text: str) -> int | list[int]:
    counts = _list_of(int)(text)
    return counts if len(counts) > 1 else counts[0]


def _file_or_name(text: str) -> Path | str:
    """A file in the working folder is meant, whatever lies beside the data."""
    return Path(text).absolute() if Path(text).exists() else text
