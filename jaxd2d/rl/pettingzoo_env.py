"""An agent for each link, for PettingZoo."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.network import UNSERVED
from jaxd2d.rl.environment import Environment, Info, of_each_link, scaled_db
from jaxd2d.rl.player import Player, space_of
from jaxd2d.sim.plugin_kinds import example_drop

ByAgent = dict[str, Any]


class PettingZooEnv(ParallelEnv):
    """`jaxd2d.Environment` as a parallel PettingZoo environment, with an agent for each link.

    The agents are `ue_0`, `ue_1`, … and then `pair_0`, `pair_1`, …, in the order of the links. An
    action is a `Discrete`: the link's channel, from -1 for unserved to K - 1. Each agent's `info`
    has its own part of that of `Environment.step`. After `reset(seed=s)`, the episodes are those of
    `simulate(..., seed=s)`, in order.

    By default an agent observes `[2, V]`, or `[2, K, V]` if each channel has its own gains: what
    its receiver gets from every transmitter, and what its transmitter causes at every receiver.
    These are a row and a column of `Environment`'s default observation, which `state()` gives.

    Args:
        scenario: The cell, with the length of an episode in `slots`.
        observe: As for `Environment`. It returns an array, or a dict or tuple of them, with the
            links on the first axis. Each agent gets its own entry.
        reward: As for `Environment`. Every agent gets a single number, such as the default
            capacity. Of a number for each link, each agent gets its own.
        sets_powers: Whether an action is a `Tuple` of the channel and a `Box` with the power share.
        render_mode: None, since nothing is rendered.

    Raises:
        InputError: If PettingZoo is not installed, or a function of yours returns something else.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=2, pairs=2, channels=2, slots=10)
        >>> env = jaxd2d.rl.PettingZooEnv(cell)
        >>> obs, infos = env.reset(seed=0)
        >>> obs, rewards, _, _, infos = env.step({"ue_0": 0, "ue_1": 1, "pair_0": 1, "pair_1": -1})
        >>> obs["ue_0"].shape, infos["pair_1"]["rate"]
        ((2, 4), 0.0)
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
        env = Environment(scenario, of_each_link if observe is None else observe, reward)
        self._player, self._sets_powers = Player(env, render_mode), sets_powers
        self.scenario = env.scenario
        self.metadata = {"name": "jaxd2d_v0", "render_modes": []}
        self.render_mode = None
        links, ues = self.scenario.links, self.scenario.all_cellular
        self.possible_agents = [f"ue_{i}" if i < ues else f"pair_{i - ues}" for i in range(links)]
        self.agents: list[str] = []

        def of_one_link(form: Any) -> Any:
            if form.shape[:1] != (links,):
                raise InputError(
                    f"For PettingZooEnv, observe must return an entry for each of the {links} "
                    f"links, on a first axis, not the shape {form.shape}."
                )
            return jax.ShapeDtypeStruct(form.shape[1:], form.dtype)

        def action_space() -> Any:
            channel = spaces.Discrete(self.scenario.channels + 1, start=UNSERVED)
            both = channel, spaces.Box(0, 1, (1,), np.float32)
            return spaces.Tuple(both) if sets_powers else channel

        form = jax.tree.map(of_one_link, self._player.obs_form)
        self.observation_spaces = {x: space_of(form, observe is None) for x in self.possible_agents}
        self.action_spaces = {agent: action_space() for agent in self.possible_agents}
        drop = example_drop(self.scenario)
        self.state_space = space_of(jax.eval_shape(scaled_db, drop.known or drop), True)

    def observation_space(self, agent: str) -> Any:
        """An agent's space of observations."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        """An agent's space of actions."""
        return self.action_spaces[agent]

    def _by_agent(self, tree: Any) -> ByAgent:
        leaves, form = jax.tree.flatten(tree)
        return {
            name: jax.tree.unflatten(form, [leaf[link, ...] for leaf in leaves])
            for link, name in enumerate(self.possible_agents)
        }

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, dict[str, Info]]:
        """Starts the next episode, or the first one of a seed. There are no options."""
        obs = self._player.reset(seed, seeding.np_random(seed)[0])
        self.agents = list(self.possible_agents)
        return self._by_agent(obs), {agent: {} for agent in self.agents}

    def _joined(self, actions: Any) -> Any:
        """The action of all the links. An agent that gives none stays silent."""
        if not isinstance(actions, Mapping):
            raise InputError(f"actions must be a dict by agent, not {type(actions).__name__}.")
        for name in actions.keys() - self.action_spaces.keys():
            raise unknown_name("agent", name, self.action_spaces)
        has_power = self._sets_powers
        parts = np.tile([[UNSERVED], [0.0]], len(self.agents))
        for link, name in enumerate(self.agents):
            if name in actions:
                try:
                    channel, share = actions[name] if has_power else (actions[name], 1)
                    parts[:, link] = float(np.asarray(channel).item()), np.asarray(share).item()
                except (TypeError, ValueError):
                    wanted = "a channel and a power share" if has_power else "one channel"
                    raise InputError(
                        f"The action of {name} must be {wanted}, not {actions[name]!r}."
                    ) from None
        return tuple(parts) if has_power else parts[0]

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, dict[str, Info]]:
        """Scores the agents' actions on the present slot, and goes on to the next."""
        if not (agents := self.agents):
            raise ResetNeeded("No episode is under way. Call reset.")
        obs, reward, truncated, info = self._player.step(self._joined(actions))
        rewards = dict(zip(agents, np.broadcast_to(reward, len(agents)).tolist(), strict=True))
        rows = zip(agents, *(values.tolist() for values in info.values()), strict=True)
        infos = {name: dict(zip(info, row, strict=True)) for name, *row in rows}
        self.agents = [] if truncated else agents
        ends = dict.fromkeys(agents, False), dict.fromkeys(agents, truncated)
        return self._by_agent(obs), rewards, *ends, infos

    def state(self) -> np.ndarray:
        """What is known of every path, for a central critic."""
        drop = self._player.env.drop(self._player.state)
        return np.array(scaled_db(drop.known or drop))
