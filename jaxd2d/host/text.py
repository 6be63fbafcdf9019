"""Opening a user's file, and the one place where its bytes become text."""

import re
from pathlib import Path

from jaxd2d.errors import InputError

HDF5_MARK = b"\x89HDF"
FALLBACK_ENCODING = "cp1252"
_END_OF_FILE = "\x1a"  # as DOS writes it
_WITH_MARK = "utf-8-sig", "utf-16", "utf-32"
_WITHOUT_MARK = "ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"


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


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text with plain line ends, and whether its encoding had to be guessed.

    `encoding` is for text without a byte-order mark. Windows code pages agree on digits and signs,
    so a guess can change only names and comments.
    """
    import chardet  # only now, as most runs read no text

    first_bytes(path, most_bytes)
    content = path.read_bytes()
    detected = chardet.detect(
        content.removesuffix(_END_OF_FILE.encode()),
        max_bytes=len(content),
        include_encodings=[*_WITH_MARK, *_WITHOUT_MARK, FALLBACK_ENCODING],
        no_match_encoding=FALLBACK_ENCODING,
        compat_names=False,
    )["encoding"]
    is_guess = detected == FALLBACK_ENCODING and not encoding
    codec = detected if detected in _WITH_MARK else encoding or detected
    try:
        text = codec and content.decode(codec, "replace" if is_guess else "strict")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try one such as cp1251.") from None
    except ValueError:
        if encoding or codec in _WITH_MARK:
            raise InputError(f"{path} is not valid {codec} text.") from None
        text = None
    if text is None or "\0" in text:
        raise InputError(
            f"{path} is not text, nor in a binary format that jaxd2d reads. If it should be text, "
            "take out its control characters."
        )
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff").removesuffix(_END_OF_FILE)), is_guess
