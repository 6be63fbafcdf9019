"""Text for streams that cannot hold every character, such as redirected output on Windows."""

import codecs
import io
import sys

_SPELT = {"η": "eta", "δ": "delta", "±": "+/-", "−": "-", "×": "x"}
_HANDLER = "jaxd2d.spell"


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_SPELT.get(each) or ascii(each)[1:-1] for each in missing), error.end


codecs.register_error(_HANDLER, _spell)


def as_printed(text: str) -> str:
    """`text` as standard output will show it, so that a table can measure its cells."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def print_anything() -> None:
    """Makes the standard streams spell out or escape what their encoding lacks."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
