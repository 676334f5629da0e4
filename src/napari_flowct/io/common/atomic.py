"""Writing so that a path holds the whole earlier content or the whole new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_flowct.compute.runtime.errors import InputError


@contextmanager
def writing(
    path: str | Path,
    *,
    overwrite: bool = False,
    replaceable: Callable[[Path], bool] = Path.is_file,
) -> Iterator[Path]:
    """Give a draft path to write a file or folder to, which becomes `path` if the block ends well.

    What is at `path` is replaced only with `overwrite`, and only if it is `replaceable`.
    """
    path = Path(path).expanduser()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with explained(path):
        require_room(path, overwrite, replaceable)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            require_room(path, overwrite, replaceable)  # something may have appeared meanwhile
            publish(draft, path)
        finally:
            remove(draft)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Free some space or choose "
            "another folder. Earlier results are unchanged."
        ) from error


def require_room(
    path: Path, overwrite: bool, replaceable: Callable[[Path], bool] = Path.is_file
) -> None:
    """Refuse a path that is taken, unless the user asked to replace what is there."""
    if not os.path.lexists(path):
        return
    if not replaceable(path):
        raise InputError(
            f"{path} exists and is not the kind of thing being saved, so it is never replaced. "
            "Choose another name."
        )
    if not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with overwrite=True (--overwrite)."
        )


def publish(draft: Path, path: Path) -> None:
    """Move a finished file or folder to `path`, once all of it is on the disk."""
    flush(draft)
    if not (draft.is_dir() and path.exists()):
        draft.replace(path)
        return
    # No portable call swaps two folders. A kill between the renames leaves the earlier one whole,
    # under a name that the user sees.
    earlier = path.with_name(f"{path.name}.{secrets.token_hex(4)}.earlier")
    try:
        path.rename(earlier)
        draft.rename(path)
    finally:
        if not path.exists():
            earlier.rename(path)
    remove(earlier)


def flush(path: Path) -> None:
    """Wait until a file or a folder is on the disk. A full disk may show only now."""
    for file in [path, *path.rglob("*")]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
