"""Pictures in a row as a GIF, or through ffmpeg as an MP4."""

import shutil
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
from PIL import Image

from napari_flowct.compute.runtime.errors import InputError

FILM_FORMATS = ("gif", "mp4")

# A film lasts about so long, at a rate between these.
_SECONDS, _RATES = 5, (2, 25)


def require_encoder(form: str) -> None:
    if form == "mp4" and not shutil.which("ffmpeg"):
        raise InputError(
            "An MP4 needs the program ffmpeg, which was not found. Install it, as with "
            "`conda install -c conda-forge ffmpeg`, or choose GIF."
        )


def write_film(path: Path, pictures: Iterable[np.ndarray], count: int, form: str) -> None:
    """`pictures` are `count` RGB arrays of one size."""
    require_encoder(form)
    rate, rest = int(np.clip(count / _SECONDS, *_RATES)), iter(pictures)
    first = next(rest)
    others = _of_shape(rest, first.shape)
    if form == "mp4":
        _write_mp4(path, chain([first], others), first.shape, rate)
        return
    more = map(Image.fromarray, others)
    Image.fromarray(first).save(
        path, "GIF", save_all=True, append_images=more, duration=1000 // rate, loop=0
    )


def _of_shape(pictures: Iterator[np.ndarray], shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    for picture in pictures:
        if picture.shape != shape:
            raise InputError("The picture changed its size during the movie. Save it again.")
        yield picture


def _write_mp4(
    path: Path, pictures: Iterable[np.ndarray], shape: tuple[int, ...], rate: int
) -> None:
    source = f"-f rawvideo -pix_fmt rgb24 -s {shape[1]}x{shape[0]} -r {rate} -i -"
    # Players want even sides and this pixel format.
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -pix_fmt yuv420p -crf 18 -f mp4 -y"
    command = ["ffmpeg", "-v", "error", *source.split(), *target.split(), f"file:{path.absolute()}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as encoder:
        assert encoder.stdin
        with suppress(BrokenPipeError):  # its own message says why it has stopped
            for picture in pictures:
                encoder.stdin.write(picture.tobytes())
        _, complaint = encoder.communicate()
    if encoder.returncode:
        raise OSError(f"ffmpeg says: {complaint.decode(errors='replace').strip()[-200:]}")
