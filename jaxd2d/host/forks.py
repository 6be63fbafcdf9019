"""Notices a process that was forked after JAX had started. Its work would wait for ever."""

import contextlib
import os
import sys

from jaxd2d.errors import InputError


def _has_jax_started() -> bool:
    # JAX has no public way to ask this without starting.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_lost_jax_threads() -> bool:
    """For a fork that came before this import: a started JAX has threads, and a fork keeps one."""
    with contextlib.suppress(OSError):
        return _has_jax_started() and len(os.listdir("/proc/self/task")) == 1
    return False


def _note_fork() -> None:
    global _is_forked
    _is_forked = _has_jax_started()


_is_forked = _has_lost_jax_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Raises in place of the hang."""
    if _is_forked:
        raise InputError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start "
            'processes with multiprocessing.get_context("spawn"), under `if __name__ == '
            '"__main__":`. Or use one process: simulate and sweep already use every core.'
        )
