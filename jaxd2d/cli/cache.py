"""Keeps compiled programs between commands. The cache only saves time, so it never fails one."""

import contextlib
import hashlib
import os
import platform
import shutil
import warnings
from pathlib import Path
from typing import Any


def _processor() -> str:
    """A name for the instruction set: code compiled for one CPU can crash another."""
    description = f"{platform.machine()} {platform.node()}"
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text(errors="replace").split("\n\n")[0]
        wanted = "model name", "flags", "Features", "CPU part"
        description = "".join(x for x in first.splitlines() if x.startswith(wanted)) or description
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def cache_folder(name: str) -> Path:
    """This user's folder of that name for this processor, made if need be."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / name / _processor()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def use_compilation_cache() -> None:
    """Points JAX, before it is imported, at this user's folder for this processor."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = cache_folder("jaxd2d")
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *rest: Any) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *rest)
        elif "reading" in str(message):
            # JAX compiles afresh, but would leave the damaged entry for every later run.
            shutil.rmtree(folder, ignore_errors=True)
            with contextlib.suppress(OSError):
                folder.mkdir(mode=0o700)

    warnings.showwarning = mend_or_show  # type: ignore[assignment]
