"""The error for bad input, the warning for doubtful input, and help with wording them."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The error that jaxd2d raises for input that it cannot use.

    The input may be an option, a file or a function of yours. The message names the cause and the
    fix. It is a `ValueError`. The command line prints the message and exits with status 2.

    Example:
        >>> import jaxd2d
        >>> try:
        ...     jaxd2d.Scenario(fading="raleigh")
        ... except jaxd2d.InputError as error:
        ...     print(error)
        Unknown fading 'raleigh'. Did you mean 'rayleigh'?
    """


class InputWarning(UserWarning):
    """The warning for input that can be used, but is probably not what you meant.

    Python's `warnings` module can silence it, or turn it into an error. docs/warnings.md lists the
    causes.

    Example:
        >>> import warnings
        >>> import jaxd2d
        >>> with warnings.catch_warnings(action="error", category=jaxd2d.InputWarning):
        ...     jaxd2d.simulate(settings=jaxd2d.Settings(reallocate_every=5))
        Traceback (most recent call last):
        jaxd2d.errors.InputWarning: reallocate_every has no effect unless slots is over 1.
    """


FORCE = "--force (in Python, force=True)"


class MissingExtra(InputError, ImportError):
    """A library is needed that comes with an extra."""

    def __init__(self, need: str, extra: str) -> None:
        super().__init__(f'{need}. Install it from the checkout with `pip install ".[{extra}]"`.')


def missing_library(need: str, packages: list[str]) -> InputError:
    """The error for a task, such as "Reading HDF5", whose libraries are not installed."""
    fix = f"Run `pip install {' '.join(packages)}`."
    return InputError(f"{need} needs a library that is missing. {fix}")


def unknown_name(
    kind: str, name: object, known: Iterable[str], takes_function: bool = False
) -> InputError:
    """The error for a name outside `known`, pointing to the nearest one."""
    names = list(known)
    nearest = get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    fix = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
    if takes_function and re.fullmatch(r".+\.py(:.*)?|[a-zA-Z_][\w.]*:[a-zA-Z_][\w.]*", str(name)):
        fix = f"Only some flags, and study files, load code; in Python pass the function. {fix}"
    return InputError(f"Unknown {kind} {name!r}. {fix}")
