"""Messages in the panel's words, where they name a keyword of Python or a flag."""

import re

from napari_flowct.pipeline.settings.options import OPTIONS, reworded
from napari_flowct.plugin.model import catalog

_PHRASES = {
    "with overwrite=True (--overwrite)": "by ticking “overwrite” under Save",
    "set single_scan, or give --single-scan": "press “Correct the motion in this scan”",
    "run their folders with `flowct run --batch`": "run them as a batch on the command line",
    "with `flowct run`": "with “Run to disk” under Save",
    "Open it with load() or in napari": "Open it by itself",
}
# What a basis may differ in, beside the controls.
_CHANGES = {
    "scan": "the scan's data",
    "files": "a file",
    "flow": "the flow",
    "alignment": "the alignment",
    "preview": "the preview",
    "drawn_at": "the region",
}
_WORDS = {c.name: c.words for stage in catalog.PIPELINE[::-1] for c in stage.controls}
_QUOTED = {name: f"“{words}”" for name, words in _WORDS.items()}
_FLAG = re.compile(r"(?<![^ (])--([a-z-]+)")
_QUALIFIED = re.compile(rf"^(?:{'|'.join(OPTIONS)})\.(\w+)")


def in_panel_words(message: str) -> str:
    for phrase, ours in _PHRASES.items():
        message = message.replace(phrase, ours)
    message = _FLAG.sub(lambda flag: _QUOTED.get(flag[1].replace("-", "_"), flag[0]), message)
    message = _QUALIFIED.sub(lambda option: _QUOTED.get(option[1], option[0]), message)
    return reworded(message, _QUOTED)


def changes_in_words(names: list[str]) -> str:
    words = list(dict.fromkeys(_CHANGES.get(name) or _QUOTED.get(name, name) for name in names))
    return f"{', '.join(words)} {'have' if words[1:] else 'has'} changed"
