"""What a program written against release 0.1.0 may rely on."""

import hashlib
import inspect
import json
import pkgutil
from pathlib import Path

import gymnasium as gym
import numpy as np

from aoi_gym.agents.catalogue import full_settings
from aoi_gym.cli.parser import build_parser

RECORD = Path(__file__).parent / "fixtures/v1/interface.json"  # written by 0.1.0; never regenerate
RELEASED = json.loads(RECORD.read_text())


def parameters(thing):
    """[name, kind, default] of each parameter."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or inspect.isclass(thing)):
        return []
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in signature.parameters.values()
        if p.name != "self"
    ]


def flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": [action.nargs, sorted(action.choices or [])]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def path_digest(env):
    """Observations, rewards and episode ends over 2,500 steps of seeded actions."""
    shape, digest = env.action_space.shape, hashlib.sha256()
    digest.update(env.reset(seed=7)[0].tobytes())
    for action in (np.random.default_rng(0).random((2500, *shape)) < 0.15).astype(int):
        observation, *rest, _ = env.step(action)
        digest.update(observation.tobytes() + np.array(rest, float).tobytes())
        if not shape and rest[-1]:
            digest.update(env.reset()[0].tobytes())
    return digest.hexdigest()[:16]


def test_names_and_arguments():
    for name, released in RELEASED["names"].items():
        now = parameters(pkgutil.resolve_name(name))
        by_position = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(by_position)] == by_position, name
        assert all(p in now for p in released), name
        added = [p for p in now if p not in released and not p[1].startswith("VAR")]
        assert all(p[2] != "required" for p in added), name


def test_flags_and_settings():
    assert RELEASED["flags"].items() <= flags().items()
    for agent, names in RELEASED["settings"].items():
        assert set(names) <= full_settings(agent, {}).keys(), agent


def test_entry_points():
    for name, released in RELEASED["entry_points"].items():
        spec = gym.spec(name)
        assert [spec.entry_point, spec.vector_entry_point, spec.max_episode_steps] == released


def test_seeded_paths():
    for name, keywords, scalar, vector in RELEASED["paths"]:
        assert path_digest(gym.make(name, **keywords)) == scalar, keywords
        assert path_digest(gym.make_vec(name, 3, **keywords)) == vector, keywords
