"""What the package raises and warns with, and the checks that several stages share."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Something the user can mend. The message names the cause and the remedy."""


class Cancelled(Exception):
    """Raise this from the callback given to `watch` to stop a computation."""


class Notice(UserWarning):
    """The work went on, but the user should know something about it."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")


def require_number(name: str, value: object, *, zero: bool = False) -> None:
    """Accept None (choose for me) or a finite number above zero, or from zero up."""
    if value is None:
        return
    if not (isinstance(value, Real) and math.isfinite(value)) or (
        value < 0 or (value == 0 and not zero)
    ):
        wanted = "of 0 or more" if zero else "above 0"
        raise InputError(f"{name} cannot be {value!r}. Give a number {wanted}.")


def require_count(name: str, value: object, *, least: int = 1) -> None:
    """Accept None (choose for me) or a whole number from `least` up."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} cannot be {value!r}. Give a whole number of {least} or more.")
