"""Tells a file's format from its content, whatever it is called."""

import re
import zipfile
from pathlib import Path

from jaxd2d.errors import InputError
from jaxd2d.host.text import HDF5_MARK, first_bytes, read_text
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_TEXT_BYTES
from jaxd2d.plugins.libraries import check_installed
from jaxd2d.readers.labelled import Variables
from jaxd2d.readers.load.json_files import is_json, load_json
from jaxd2d.readers.load.matlab_files import is_octave, load_mat_v5, load_octave
from jaxd2d.readers.load.numpy_files import NPY_MARK, load_npy, load_npz
from jaxd2d.readers.load.text_files import load_text, load_xlsx

_V73_HEADER_BYTES = 512
_MARKUP = re.compile(r"\s*<(\?xml|.*>\s*$)", re.DOTALL)
_PICKLE = (
    "a pickle, as PyTorch writes, and unpickling can run any code. Load it yourself, and save the "
    "array with numpy.save."
)
_NOT_READ = {
    **dict.fromkeys((b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"), _PICKLE),
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel file. Save it as .xlsx or CSV.",
    b"PAR1": "Parquet. Pass pandas.read_parquet of it to read_gains, or save it as CSV.",
    b"Octave-1-": "in Octave's binary format. Save it with -text or -v7.",
    **dict.fromkeys(
        (b"CDF\1", b"CDF\2"), "netCDF-3. Pass xarray.open_dataset of it to read_gains."
    ),
}


def _archive(path: Path, asked: list[str]) -> Variables:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return load_xlsx(path, asked)
    if any(name.endswith(".npy") for name in names):
        return load_npz(path)
    if any(name.endswith(".pkl") for name in names):
        raise InputError(f"It holds {_PICKLE}")
    raise InputError("It is an archive, but not .npz or .xlsx. Unpack it, or save it as one.")


def _binary(path: Path, asked: list[str]) -> Variables | None:
    start = first_bytes(path, MAX_BINARY_BYTES)
    if start.startswith(NPY_MARK):
        return load_npy(path)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _archive(path, asked)
    if start.startswith(HDF5_MARK) or start[_V73_HEADER_BYTES:].startswith(HDF5_MARK):
        check_installed("Reading HDF5", "h5py")
        from jaxd2d.readers.load.hdf5_files import load_hdf5

        return load_hdf5(path, start.startswith(b"MATLAB"))
    if start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return load_mat_v5(path, asked)
    for mark in (mark for mark in _NOT_READ if start.startswith(mark)):
        raise InputError(f"It is {_NOT_READ[mark]}")
    return None


def load_file(path: Path, format: FileFormat) -> tuple[Variables, str | None]:
    """What a file holds and, if it is text, whether its encoding was "known" or "guessed"."""
    if (variables := _binary(path, format.variables)) is not None:
        return variables, None
    text, is_guess = read_text(path, MAX_TEXT_BYTES, format.encoding)
    if _MARKUP.match(text):
        raise InputError(
            "It is XML or HTML, and not a table of links. Save the links' gains, or the positions "
            "of both their ends, as CSV."
        )
    if is_octave(text):
        variables = load_octave(text)
    elif is_json(text):
        variables = load_json(text)
    else:
        variables = {"": load_text(text)}
    return variables, "guessed" if is_guess else "known"
