"""Opening a user's file, and the one place where its bytes become text."""

import codecs
from pathlib import Path

from jaxd2d.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
HDF5_MARK = b"\x89HDF"
FALLBACK_ENCODING = "cp1252"


def first_bytes(path: Path, most_bytes: int) -> bytes:
    """The start of a file that exists, is not empty and is no larger than `most_bytes`."""
    try:
        if path.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"{path} is not a regular file.")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(
                f"{path} has {size:,} bytes; the limit for its kind is {most_bytes:,}."
            )
        with path.open("rb") as file:
            start = file.read(1024)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not start:
        raise InputError(f"{path} is empty.")
    return start


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = (content[start:2048:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(content), 2048) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether its encoding had to be guessed.

    Windows code pages agree on digits and signs, so a guess can change only names and comments.
    """
    first_bytes(path, most_bytes)
    content = path.read_bytes()
    encoding, is_guess = _marked_encoding(content) or encoding, False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try one such as cp1251.") from None
    except ValueError:
        if encoding:
            raise InputError(f"{path} is not valid {encoding} text.") from None
        text, is_guess = content.decode(FALLBACK_ENCODING, errors="replace"), True
    if "\0" in text:
        raise InputError(f"{path} is not text, nor in a binary format that jaxd2d reads.")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), is_guess
