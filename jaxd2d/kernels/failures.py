"""What goes wrong while a compiled program runs, in words that a user can act on."""

import contextlib
import logging
import re
from collections.abc import Iterator

import jax

from jaxd2d.errors import InputError


def is_out_of_memory(error: Exception) -> bool:
    """Whether a device had no room."""
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def _is_news(record: logging.LogRecord) -> bool:
    """JAX logs a callback's traceback, also where the error will be told in one line."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError))


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Turns the failures of a running program that a user can mend into input errors."""
    logging.getLogger("jax._src.callback").addFilter(_is_news)
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise InputError(
                "A drop of this size does not fit in the device's memory. Use fewer links, fewer "
                "--threads or another device."
            ) from None
        if from_callback := re.search(r"^InputError: (.*)", str(error), re.MULTILINE):
            raise InputError(from_callback[1]) from None
        raise
