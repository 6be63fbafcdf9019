"""What both wrappers are made of: an environment that keeps its state, and speaks NumPy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import error, spaces

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_SEED
from jaxd2d.plugins.tracing import trace_function
from jaxd2d.radio.randomness import drop_key
from jaxd2d.rl.environment import MOST_UNITS, Environment, Info, asked_for
from jaxd2d.sim.plugin_kinds import example_drop, example_outcome
from jaxd2d.sim.step import State

_episode_key = jax.jit(drop_key)


def space_of(form: Any, is_default: bool) -> Any:
    """The space of observations of this form: an array, or a dict, tuple or list of such."""
    if isinstance(form, dict):
        return spaces.Dict({name: space_of(part, is_default) for name, part in form.items()})
    if isinstance(form, tuple | list):
        return spaces.Tuple(space_of(part, is_default) for part in form)
    if not isinstance(form, jax.ShapeDtypeStruct):
        raise InputError(
            f"observe must return an array, or a dict or tuple of them, not {type(form).__name__}."
        )
    if form.dtype.kind == "f":
        most = MOST_UNITS if is_default else np.inf
        return spaces.Box(-most, most, form.shape, form.dtype)
    ends = (0, 1) if form.dtype == bool else (np.iinfo(form.dtype).min, np.iinfo(form.dtype).max)
    return spaces.Box(*ends, form.shape, form.dtype)


def _on_host(tree: Any) -> Any:
    """NumPy's arrays, which a caller may keep and write into."""
    return jax.tree.map(np.array, tree)


class Player:
    """After a reset with some seed, its episodes are those that `simulate` plays with that seed."""

    def __init__(self, env: Environment, render_mode: str | None) -> None:
        if render_mode is not None:
            raise InputError(
                f"Nothing is rendered, so render_mode must be None, not {render_mode!r}."
            )
        if not env.scenario.links:
            raise InputError("An environment for Gymnasium or PettingZoo needs at least one link.")
        self.env = env
        self._state: State | None = None
        self._seed: Any = None
        self._episode = 0
        drop, outcome = example_drop(env.scenario), example_outcome(env.scenario.links)
        for function, *given in (env._observe, drop.known or drop), (env._reward, drop, outcome):
            trace_function(function, function, *given)  # for its error, if it cannot be compiled
        self.obs_form, state = jax.eval_shape(env.reset, _episode_key(0, 0))
        idle = np.zeros(env.scenario.links, np.int32)
        self.reward_shape = jax.eval_shape(env._played, state, idle)[2].shape

    @functools.cached_property
    def _played(self) -> Any:
        return jax.jit(self.env._played)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_played"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy may finish the episode under way. Later ones are its own, so copies differ."""
        vars(self).update(state, _seed=np.random.default_rng().integers(MAX_SEED + 1), _episode=0)

    @property
    def state(self) -> State:
        """That of the episode under way."""
        if self._state is None:
            raise error.ResetNeeded("No episode is under way. Call reset.")
        return self._state

    def reset(self, seed: int | None, random: np.random.Generator) -> Any:
        """The first observation. `random` gives a seed where there is none of 32 bits."""
        if seed is not None or self._seed is None:
            is_usable = seed is not None and seed <= MAX_SEED
            self._seed, self._episode = seed if is_usable else random.integers(MAX_SEED + 1), 0
        key = _episode_key(np.uint32(self._seed), np.uint32(self._episode))
        obs, self._state = self.env.reset(key)
        self._episode += 1
        return _on_host(jax.tree.map(jnp.asarray, obs))  # in the types that a compiled step gives

    def step(self, action: Any) -> tuple[Any, np.ndarray, bool, Info]:
        """The observation, the reward, `truncated` and `info`."""
        channel, share = asked_for(action, self.env.scenario.links)
        asked = channel if share is None else (channel, share)
        obs, self._state, *rest = self._played(self.state, asked)
        obs, (reward, truncated, info) = _on_host((obs, rest))
        return obs, reward, bool(truncated), info
