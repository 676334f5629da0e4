"""Seeded damage to files, and what a reader may make of it."""

import os
import time
import warnings

import numpy as np

from napari_flowct import InputError
from napari_flowct.io.opening import open_scan

# For a longer run: FLOWCT_DAMAGES=2000 pytest -k damage
ROUNDS = int(os.environ.get("FLOWCT_DAMAGES", 60))
WORDS = [b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\0\0\x40", b"\0\0\xc0\x7f"]
TEXTS = [b"", b"0", b"-1", b"1e999", b"nan", b"99999999999", b"1e-300", b"=", b"[", b"\n", b"\xff"]


def corruptions(content, places, *, is_text=False):
    """The content with a few changes, each at one of the places."""
    random = np.random.default_rng(0)
    for _ in range(ROUNDS):
        changed = bytearray(content)
        for at in random.choice(places, random.integers(1, 4)):
            pieces = [*(TEXTS if is_text else WORDS), random.bytes(1), random.bytes(4)]
            piece = pieces[random.integers(len(pieces))]
            at = at if is_text else at - at % 4
            changed[at : at + (len(piece) or 8)] = piece
        yield bytes(changed)


def cuts(content, stop=None):
    ends = np.random.default_rng(0).integers(0, stop or len(content), ROUNDS // 4)
    return [content[:end] for end in (0, *ends)]


def count_refusals(file, contents, scan=None):
    """Each content gives a scan that can be loaded, or a quick error that names the file."""
    n_refused = 0
    for content in contents:
        file.write_bytes(content)
        start = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                raw = open_scan(scan or file)
                for images in raw.data, raw.flats, raw.darks:
                    assert np.asarray(images).size
        except InputError as error:
            assert file.name in str(error)
            n_refused += 1
        else:
            for listed in raw.angles, raw.timestamps, raw.shifts, raw.doses:
                assert listed is None or np.isfinite(listed).all()
                assert listed is None or len(listed) == len(raw.data)
        assert time.process_time() - start < 2
    return n_refused
