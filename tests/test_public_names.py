"""The public names load on first use. Each test needs a new interpreter."""

import pytest

from tests.conftest import python


def test_importing_loads_the_fork_check_and_no_library():
    code = (
        "import sys, jaxd2d; dir(jaxd2d), dir(jaxd2d.rl), jaxd2d.InputError, jaxd2d.__version__\n"
        "print('jaxd2d.host.process' in sys.modules, {'jax', 'numpy', 'rich'} & {*sys.modules})"
    )
    assert python(code) == "True set()\n"


def test_dir_and_star_give_the_public_names():
    code = (
        "import jaxd2d; names = {}; exec('from jaxd2d import *', names)\n"
        "print(sorted({*dir(jaxd2d)} ^ {*names}), dir(jaxd2d.rl), hasattr(jaxd2d, 'simulat'))"
    )
    assert python(code) == (
        "['__builtins__', '__version__', 'rl'] ['GymnasiumEnv', 'PettingZooEnv'] False\n"
    )


@pytest.mark.parametrize("name", ["Scenario", "Settings"])
def test_options_are_pytrees_at_first_touch(name):
    code = f"from jaxd2d import {name}; import jax; print(len(jax.tree.leaves({name}())) > 1)"
    assert python(code) == "True\n"
