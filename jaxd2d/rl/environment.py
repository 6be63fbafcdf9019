"""An episode whose allocations an agent makes, one step at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation, Outcome, allocation_of
from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.options.scenario import Scenario, check_layout, check_motion
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import plain_values
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.drop import Drop, check_one_drop
from jaxd2d.radio.faults import check_drawn, is_concrete, within_constraints
from jaxd2d.radio.shape import Size
from jaxd2d.rl.states import CompactSource, first_state, restarted
from jaxd2d.run.remarks import warn_of_scenario
from jaxd2d.sim.numpy_functions import with_any_result
from jaxd2d.sim.plugin_kinds import example_drop, example_outcome, with_traced_stages
from jaxd2d.sim.step import Model, State, step

UNIT_DB, MOST_UNITS = 40, 3


def scaled_db(drop: Drop) -> Float[Array, "*channels rx tx"]:
    """Each received power over the noise, in units of 40 dB, and clipped at ±120 dB."""
    power_mw = drop.power_mw if drop.channel_power_mw is None else drop.channel_power_mw
    level = jnp.log(power_mw * (1 / drop.noise_mw)) * (10 / UNIT_DB / math.log(10))
    return jnp.clip(level, -MOST_UNITS, MOST_UNITS).astype(jnp.float32)


def of_each_link(drop: Drop) -> Float[Array, "links 2 *channels links"]:
    """For each link, `scaled_db` of what its receiver gets, and of what its transmitter causes."""
    level = scaled_db(drop)
    return jnp.stack([jnp.moveaxis(level, -2, 0), jnp.moveaxis(level, -1, 0)], axis=1)


Info = dict[str, Any]
Observation: TypeAlias = Any  # whatever the user's `observe` gives
Asked = tuple[Array, Array | None]  # channels, and any power shares


def _reals(given: ArrayLike, what: str, links: int) -> Array:
    """As floats, since 32 bits would wrap a large integer round to a channel that exists."""
    arrays = jnp if isinstance(given, jax.Array) or not is_concrete(given) else np
    expected = f"An action must have {what} for each of the {links} links"
    with np.errstate(over="ignore"):
        reals: Array = as_array(given, expected, [(links,)], "biuf", arrays).astype(
            jnp.result_type(float)
        )
    return reals


def asked_for(action: object, links: int) -> Asked:
    """An action's two parts, unless it lacks the form of what an allocator returns."""
    allocation = allocation_of(action)
    share = (
        None if allocation.power_share is None else _reals(allocation.power_share, "a share", links)
    )
    return _reals(allocation.channel, "a channel", links), share


@jax.jit
def _drop_in(source: CompactSource, state: State) -> Drop:
    return source.network(state.radio).as_drop(Size.of(source.scenario))


@jax.jit
def _carried_out(source: CompactSource, state: State, asked: Asked) -> tuple[State, Outcome, Array]:
    """The next state, what came of an action, and the links for which it had to be changed."""
    channel, share = within_constraints(_drop_in(source, state), *asked)
    is_invalid = channel != asked[0]
    if share is not None:
        is_invalid |= share != asked[1]
    model = Model(source, Settings().only(()), keeps_outcomes=True)
    state, (score,) = step(model, state, [Allocation(channel, power_share=share)])
    assert score.outcome
    return state, score.outcome, is_invalid


def _capacity(drop: Drop, allocation: Outcome) -> Array:
    return allocation.rate.sum() / drop.cells


def _check_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if is_typed else dtype == jnp.uint32 and shape in ((2,), (4,))):
        raise InputError(
            "The first argument must be one JAX key, such as jax.random.key(0). Use jax.vmap for "
            "a batch."
        )


class Environment:
    """An environment for reinforcement learning, in which an agent allocates in every slot.

    `reset` and `step` are pure functions of one episode, so they go under `jit`, `vmap` and `scan`.
    Their signatures are those of gymnax 1.1. With the key of a simulation's drop, an episode is the
    one that `simulate` plays, so a policy scores the same in both. See docs/environment.md.

    Args:
        scenario: The cell, with the length of an episode in `slots`. By default, `Scenario()`.
        observe: Your function `(drop)` that gives the observation. It gets what `csi` lets an
            allocator know. By default the observation is each received power over the noise, in
            units of 40 dB and clipped at ±3: `[rx, tx]`, or `[channel, rx, tx]` if each channel has
            its own.
        reward: Your function `(drop, allocation)`, which gets what a metric gets. It returns one
            number, or one for each link. By default the reward is the capacity, in bit/s/Hz.

    Attributes:
        scenario: The scenario.

    Raises:
        InputError: If the scenario has several slots and a fading of your own that should change.

    Example:
        >>> import jax, jaxd2d
        >>> env = jaxd2d.Environment(jaxd2d.Scenario(cellular=2, pairs=2, channels=2, slots=10))
        >>> obs, state = env.reset(jax.random.key(0))
        >>> action = [0, 0, 1, -1]  # the second UE asks for the first one's channel
        >>> obs, state, reward, _, truncated, info = env.step(jax.random.key(1), state, action)
        >>> obs.shape, info["channel"].tolist(), info["is_invalid"].tolist()
        ((4, 4), [0, -1, 1, -1], [False, True, False, False])
    """

    def __init__(
        self,
        scenario: Scenario | None = None,
        observe: Callable[..., object] | None = None,
        reward: Callable[..., object] | None = None,
    ) -> None:
        scenario = Scenario() if scenario is None else scenario
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"scenario must be a jaxd2d.Scenario, not {type(scenario).__name__}. An "
                "environment draws its own drops."
            )
        for name, function in ("observe", observe), ("reward", reward):
            if not (function is None or callable(function)):
                raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        check_layout(scenario)
        check_motion(scenario)
        self.scenario = scenario.unchecked(**plain_values(scenario))
        self._traced = with_traced_stages(self.scenario)
        self._given = observe, reward
        drop, outcome = example_drop(self.scenario), example_outcome(self.scenario.links)
        self._observe = (
            scaled_db if observe is None else with_any_result(observe, drop.known or drop)
        )
        self._reward = _capacity if reward is None else with_any_result(reward, drop, outcome)
        if is_concrete(self._traced):
            warn_of_scenario(self._traced)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy traces the user's stages again, since a trace cannot be pickled."""
        return type(self), (self.scenario, *self._given)

    @property
    def default_params(self) -> Scenario:
        """The scenario. As `params`, the methods take a copy of it with other real numbers."""
        return self.scenario

    def _source(self, params: Scenario | None) -> CompactSource:
        check_not_forked()
        if params is None:
            return CompactSource(self._traced)
        if len({*map(jax.tree.structure, (params, self.scenario))}) > 1:
            raise InputError(
                "params must be None, or the environment's scenario with other real numbers. For "
                "other sizes, slots or choices, or to set an option that is unset, make another "
                "Environment."
            )
        check_motion(params)
        return CompactSource(params.unchecked(**self._traced.functions))

    def observe(self, drop: Drop) -> Observation:
        """The observation of a drop. With it, a policy becomes an allocator for `simulate`.

        Args:
            drop: One drop, as `drop` gives it or an allocator gets it.

        Returns:
            What `reset` and `step` return for a slot that has this drop.
        """
        check_one_drop(drop)
        return self._observe(drop.known or drop)

    def drop(self, state: State, params: Scenario | None = None) -> Drop:
        """The drop that the next action will be scored on.

        Args:
            state: From `reset` or `step`.
            params: As for `reset`.

        Returns:
            A `Drop` with the true gains. Under imperfect `csi`, its `known` has the others.
        """
        is_state = isinstance(state, State) and not jnp.ndim(state.time)
        if not (is_state and state.radio.gains.true.shape[-1] == self.scenario.links):
            raise InputError(
                "state must be that of one episode, as this environment's reset or step returned "
                "it. Use jax.vmap for a batch."
            )
        drop: Drop = _drop_in(self._source(params), state)
        return drop

    def reset(self, key: PRNGKeyArray, params: Scenario | None = None) -> tuple[Observation, State]:
        """Starts an episode from `draw_drop(key, scenario)`.

        Args:
            key: A JAX key, which fixes the whole episode.
            params: The scenario with other real numbers, such as another speed or power. They may
                be traced. In `step` they take the episode on to the next slot, so the speed may
                change from step to step.

        Returns:
            `(obs, state)`. The state is a pytree. `state.time` counts the slots played, and
            `state.key` is the key that `simulate` would give an allocator in the next one.
        """
        _check_key(key)
        state = first_state(self._source(params), key)
        check_drawn(state.radio.fault, self.scenario)
        return self.observe(self.drop(state, params)), state

    def _played(
        self, state: State, action: object, params: Scenario | None = None
    ) -> tuple[Observation, State, Array, Array, Info]:
        """The observation, state, reward, `truncated` and `info`, with no new episode begun."""
        drop, links = self.drop(state, params), self.scenario.links
        state, outcome, is_invalid = _carried_out(
            self._source(params), state, asked_for(action, links)
        )
        expected = f"reward must return one real number, or one for each of the {links} links"
        reward = as_array(self._reward(drop, outcome), expected, [(), (links,)], "biuf")
        info = {name: getattr(outcome, name) for name in ("rate", "sinr", "channel", "power_share")}
        obs, truncated = self.observe(self.drop(state, params)), state.time >= self.scenario.slots
        return obs, state, reward.astype(float), truncated, info | {"is_invalid": is_invalid}

    def step(
        self, key: PRNGKeyArray, state: State, action: object, params: Scenario | None = None
    ) -> tuple[Observation, State, Array, Array, Array, Info]:
        """Scores an action on the present slot, and goes on to the next.

        After the last slot, `obs` and `state` are those of a new episode, from `reset(key)`.

        An action that breaks a rule is changed into one that does not. A link is unserved if its
        channel does not exist, or if it is a UE and an earlier UE of its cell asks for the same.
        A power share is clipped to lie from 0 to 1, and NaN counts as 0.

        Args:
            key: A JAX key, which is used only to start the next episode.
            state: From `reset` or `step`.
            action: What an allocator returns: `[V]` channels, with -1 for an unserved link, or a
                tuple of those and `[V]` power shares.
            params: As for `reset`.

        Returns:
            `(obs, state, reward, terminated, truncated, info)`. `terminated` is always false, and
            `truncated` is true after `slots` slots. `info` holds these `[V]` arrays:

            - `rate`, in bit/s/Hz, and the linear `sinr`;
            - `channel` and `power_share`, as they were carried out;
            - `is_invalid`: whether the link's part of the action had to be changed.

            It also holds `terminated`, `truncated`, and the `final_observation` that `obs` would
            be if the episode went on. With one slot, that is the observation just acted on.

        Raises:
            InputError: If the action has the wrong shape.
        """
        _check_key(key)
        final, state, reward, truncated, info = self._played(state, action, params)
        state = restarted(self._source(params), key, state)
        check_drawn(state.radio.fault, self.scenario)
        terminated = jnp.zeros_like(truncated)
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": final}
        return self.observe(self.drop(state, params)), state, reward, terminated, truncated, info
