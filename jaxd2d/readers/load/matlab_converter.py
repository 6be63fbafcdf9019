"""A program that `matlab_files.py` runs: writes the arrays in some variables of a .mat file.

Each is a line of JSON with its name, shape and kind, and then its .npy if it holds numbers.
"""

import contextlib
import io
import itertools
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def _leaves(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    is_nest = type(value) is np.ndarray and value.dtype.hasobject and depth > 0
    if not is_nest:
        yield name, value
        return
    for place, entry in enumerate(value.ravel("F")):
        index = (
            np.unravel_index(place, value.shape, order="F")
            if value.size not in value.shape
            else [place]
        )
        number = ",".join(str(i + 1) for i in index)
        if value.dtype.names is None:
            yield from _leaves(f"{name}{{{number}}}", entry, depth - 1)
        for field in value.dtype.names or ():
            owner = name if value.size == 1 else f"{name}({number})"
            yield from _leaves(f"{owner}.{field}", entry[field], depth - 1)


def main() -> None:
    """Reads its task from standard input."""
    import scipy.io

    path, spans, bytes_left, most_leaves, depth = json.load(sys.stdin)
    with contextlib.suppress(ImportError, ValueError, OSError):  # a header can claim any size
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (4 * bytes_left, 4 * bytes_left))
    with open(path, "rb") as file:
        parts = [file.read(128)]
        for start, length in spans:
            file.seek(start)
            parts.append(file.read(length))
    # Not with simplify_cells, which squeezes: 1 x n gains between nodes would pass for n x 1.
    variables = scipy.io.loadmat(io.BytesIO(b"".join(parts))).items()
    leaves = (leaf for k, v in variables if not k.startswith("__") for leaf in _leaves(k, v, depth))
    for name, value in itertools.islice(leaves, most_leaves + 1):
        shape, kind = np.shape(value), "sparse" if hasattr(value, "toarray") else "dense"
        if getattr(value, "dtype", np.dtype(object)).kind not in "iufc":
            kind = "other"
        elif (size := math.prod(shape) * value.dtype.itemsize) > bytes_left:
            kind = "large"
        sys.stdout.buffer.write(json.dumps([name, shape, kind]).encode() + b"\n")
        if kind == "sparse":
            value = value.tocsc()
            value.check_format()
            value = value.toarray()
        if kind in ("dense", "sparse"):
            bytes_left -= size
            np.save(content := io.BytesIO(), value, allow_pickle=False)
            sys.stdout.buffer.write(content.getbuffer())


if __name__ == "__main__":
    main()
