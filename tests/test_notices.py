"""Warnings and news, as a user's program meets them. Each test runs one in a new interpreter."""

import os
import pty
import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PRELUDE = "import logging, warnings, jaxd2d; from jaxd2d.host.notices import *\n"
IDLE_OPTION = "run -N 2 -M 3 -K 2 --allocator no-d2d --drops 2 --reallocate-every 5"


def run(*words, **environment):
    return subprocess.run(
        [sys.executable, *words],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


def standard_error(code):
    done = run("-c", PRELUDE + code)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("setup", "shown"),
    [
        ("", "5% done\n"),
        ("logging.getLogger('jaxd2d').setLevel(logging.WARNING)", ""),
        ("logging.disable(logging.INFO)", ""),
        ("logging.basicConfig()", ""),
        ("logging.basicConfig(level=logging.INFO)", "INFO:jaxd2d:5% done\n"),
        ("logging.basicConfig(level='INFO', format='%(filename)s')", "<string>\n"),
        ("logging.basicConfig(); logging.getLogger('jaxd2d').setLevel(1)", "INFO:jaxd2d:5% done\n"),
        ("logging.getLogger('jaxd2d').addHandler(logging.NullHandler())", ""),
    ],
)
def test_news_is_shown_once_until_the_program_says_otherwise(setup, shown):
    assert standard_error(f"{setup}\nlog.info('5% done')") == shown


def test_news_follows_a_replaced_standard_error_as_in_a_notebook():
    code = """import contextlib, io
with contextlib.redirect_stderr(io.StringIO()) as cell:
    log.info("news"), warn("doubt")
assert cell.getvalue().startswith("news\\n") and "InputWarning: doubt" in cell.getvalue()"""
    assert standard_error(code) == ""


def test_warnings_can_be_filtered_raised_and_logged():
    code = """warnings.filterwarnings("ignore", "faint", jaxd2d.InputWarning)
warn("faint links")
logging.basicConfig(format="%(name)s"), logging.captureWarnings(True)
warn("logged")
warnings.simplefilter("error", jaxd2d.InputWarning)
try:
    warn("raised")
except jaxd2d.InputWarning as error:
    print(error, file=sys.stderr)"""
    assert standard_error("import sys\n" + code) == "py.warnings\nraised\n"


def test_a_warning_names_the_users_line_through_decorators_and_jit():
    code = """import jax
cell = jaxd2d.Scenario(cellular=2, pairs=3, channels=2)
jaxd2d.simulate(cell, jaxd2d.Settings(reallocate_every=5), "no-d2d", drops=2)
jaxd2d.plot_drop(jax.random.key(0), cell, None, lambda *_: warn("in a plot") or [-1] * 5)
jax.jit(warn, static_argnums=0)("under jit")"""
    places = re.findall(r"^(.*): InputWarning", standard_error(code), re.MULTILINE)
    assert list(dict.fromkeys(places)) == ["<string>:4", "<string>:5", "<string>:6"]


def test_the_command_line_gives_each_warning_once_whatever_logging_a_plugin_sets_up():
    code = """logging.basicConfig(level=logging.INFO)
with as_plain_lines(no_repeats=True):
    log.info("news"), warn("doubt"), warn("doubt"), warnings.warn("other")"""
    assert standard_error(code) == "news\nWarning: doubt\n<string>:4: UserWarning: other\n"


@pytest.mark.parametrize(
    ("filters", "code", "start"),
    [("", 0, "Warning: "), ("ignore::UserWarning", 0, None), ("error::UserWarning", 2, "Error: ")],
)
def test_the_command_line_obeys_pythonwarnings(filters, code, start):
    done = run("cli.py", *IDLE_OPTION.split(), PYTHONWARNINGS=filters)
    line = f"{start}reallocate_every has no effect unless slots is over 1.\n" if start else ""
    assert (done.returncode, done.stderr) == (code, line)


@pytest.mark.parametrize("setup", ["", "logging.basicConfig(level='INFO', format='%(message)s')"])
def test_a_progress_bar_makes_way_for_notices_and_leaves_standard_output_alone(setup):
    code = f"""{setup}
from jaxd2d.host.progress import progress_of
with progress_of("drops", True, lambda: 0) as report:
    report(1, 9), log.info("[news]"), warn("doubt"), print("a result")"""
    screen, terminal = pty.openpty()
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + code],
        env=os.environ | {"TERM": "xterm"},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=terminal,
    )
    os.write(terminal, b"the end")
    shown = b""
    while not shown.endswith(b"the end"):
        shown += os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)
    erase_line = b"\x1b[2K"
    assert done.stdout == b"a result\n"
    assert b"1 of 9 drops" in shown
    assert (shown.count(erase_line + b"[news]\r\n"), shown.count(b"InputWarning: doubt")) == (1, 1)
