"""One central agent, for Gymnasium."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from jaxd2d.errors import InputError
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.network import UNSERVED
from jaxd2d.rl.environment import Environment, Info
from jaxd2d.rl.player import Player, space_of


class GymnasiumEnv(gymnasium.Env[Any, Any]):
    """`jaxd2d.Environment` as a Gymnasium environment, with one agent that allocates for all links.

    An action is a `MultiDiscrete`: each link's channel, from -1 for unserved to K - 1. Rewards,
    `info` and actions that break a rule are as in `Environment.step`. After `reset(seed=s)`, the
    episodes are those of `simulate(..., seed=s)`, in order.

    Args:
        scenario: The cell, with the length of an episode in `slots`.
        observe: As for `Environment`. It returns an array, or a dict or tuple of them.
        reward: As for `Environment`. It returns one number.
        sets_powers: Whether an action is a `Tuple` of the channels and a `Box` of power shares.
        render_mode: None, since nothing is rendered.

    Raises:
        InputError: If Gymnasium is not installed, or a function of yours returns something else.

    Example:
        >>> import jaxd2d
        >>> env = jaxd2d.rl.GymnasiumEnv(jaxd2d.Scenario(cellular=2, pairs=2, channels=2, slots=10))
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> obs.shape, info["rate"].shape, truncated
        ((4, 4), (4,), False)
    """

    def __init__(
        self,
        scenario: Scenario | None = None,
        observe: Callable[..., Any] | None = None,
        reward: Callable[..., Any] | None = None,
        *,
        sets_powers: bool = False,
        render_mode: None = None,
    ) -> None:
        self._player = player = Player(Environment(scenario, observe, reward), render_mode)
        if player.reward_shape:
            raise InputError("GymnasiumEnv has one agent, so its reward must be one number.")
        self.scenario = player.env.scenario
        links = self.scenario.links
        channels = spaces.MultiDiscrete(
            np.full(links, self.scenario.channels + 1), start=np.full(links, UNSERVED)
        )
        both = channels, spaces.Box(0, 1, (links,), np.float32)
        self.action_space = spaces.Tuple(both) if sets_powers else channels
        self.observation_space = space_of(player.obs_form, observe is None)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """Starts the next episode, or the first one of a seed. There are no options."""
        super().reset(seed=seed)
        return self._player.reset(seed, self.np_random), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Scores an action on the present slot, and goes on to the next."""
        obs, reward, truncated, info = self._player.step(action)
        return obs, float(reward), False, truncated, info
