"""The agents by name. An agent is imported only when it runs."""

import pkgutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from enum import Enum
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from aoi_gym._utils.checks import nearest
from aoi_gym.agents.settings import (
    DQNSettings,
    IndexSettings,
    LinearSettings,
    ModelBasedSettings,
    PlugInSettings,
    PPOSettings,
    SB3DQNSettings,
    Settings,
    TabularSettings,
)
from aoi_gym.core.layout import Layout

# Results store what an agent knows of the model in these words.
NO_PRIOR_KNOWLEDGE = "none"
KNOWS_DYNAMICS = "the dynamics"
NOT_STATED = "not stated"


class NotForThisProblem(ValueError):
    """One of our agents does not apply to a problem."""


class Need(Enum):
    """What an agent may require of a problem, and what to say if that is lacking."""

    PAPER = "relies on the paper's theorems, which are not proved with {variants}"
    RATELESS = "estimates the channel of a rateless problem, and knows no other model"
    ONE_CHANNEL = "has a value for each action, and so needs one channel; choose ppo or index-dqn"
    SOURCES = "learns an index for each of several sources, and the link has no such choice"
    TABLE = "needs a table, for which {problem} is too large; choose an agent with a network"
    OPTIMUM = "needs the optimum, for which {problem} is too large; choose an agent with a network"


@dataclass(frozen=True)
class AgentSpec:
    """One of our agents. `function` is "module:name" within this package."""

    function: str
    steps: int
    settings: type[Settings]
    about: str  # Shown beside its results.
    preset: dict[str, Any] = field(default_factory=dict)
    knows: str = NO_PRIOR_KNOWLEDGE
    needs: tuple[Need, ...] = ()


_TEXTBOOK = {"gamma": 0.99, "step_size": 0.1, "epsilon": 0.1}
_WARM_UP = "a warm-up policy"
_DEFAULT_ACTION = "a warm-up policy and a default action"
AGENTS = {
    "q-learning": AgentSpec(
        "q_learning:train",
        steps=2 * 10**8,
        settings=TabularSettings,
        about="is plain tabular Q-learning; the fallback policy acts past its table",
        knows=_WARM_UP,
        needs=(Need.TABLE,),
    ),
    "model-based-q": AgentSpec(
        "model_based_q:train",
        steps=2 * 10**8,
        settings=ModelBasedSettings,
        about="replays an empirical model; the fallback policy acts in states seldom tried",
        knows=_DEFAULT_ACTION,
        needs=(Need.TABLE,),
    ),
    "linear-q": AgentSpec(
        "linear_q:train",
        steps=10**6,
        settings=LinearSettings,
        about="fits Q by least squares, on polynomials and tiles of the state's entries",
        needs=(Need.ONE_CHANNEL,),
    ),
    "dqn": AgentSpec(
        "dqn:train",
        steps=10**6,
        settings=DQNSettings,
        about="by default learns the average cost, with further inputs for l",
        knows="a warm-up policy and tailored features",
        needs=(Need.ONE_CHANNEL,),
    ),
    "ppo": AgentSpec(
        "ppo:train",
        steps=10**6,
        settings=PPOSettings,
        about="has further inputs for l and d, seldom preempts at first, and is scored greedily",
        knows="a warm-up policy, tailored features and a first policy",
    ),
    "index-dqn": AgentSpec(
        "index_dqn:train",
        steps=10**6,
        settings=IndexSettings,
        about="learns one index for all the sources; the fallback policy acts at unseen ages",
        knows=_WARM_UP,
        needs=(Need.SOURCES,),
    ),
    "structured-q": AgentSpec(
        "structured_q:train",
        steps=10**6,
        settings=ModelBasedSettings,
        about="replays an empirical model, under the paper's theorems",
        preset={"epsilon": 1.0},
        knows=f"the paper's structure, {_DEFAULT_ACTION}",
        needs=(Need.PAPER,),
    ),
    "plug-in": AgentSpec(
        "plug_in:train",
        steps=10**4,
        settings=PlugInSettings,
        about="estimates the channel while the fallback policy acts, and calls the solver",
        knows=KNOWS_DYNAMICS,
        needs=(Need.RATELESS, Need.OPTIMUM),
    ),
    "textbook-q": AgentSpec(
        "q_learning:train",
        steps=2 * 10**8,
        settings=TabularSettings,
        about="has a discount and a fixed step; the fallback policy acts past its table",
        preset=_TEXTBOOK,
        knows=_WARM_UP,
        needs=(Need.TABLE,),
    ),
    "sb3-dqn": AgentSpec(
        "sb3_dqn:train",
        steps=2 * 10**5,
        settings=SB3DQNSettings,
        about="is SB3's own, with its defaults unless they are set",
        needs=(Need.ONE_CHANNEL,),
    ),
}
OWN_AGENT_STEPS = 10**5


def renamed(agent: str, settings: dict[str, Any], knows: str) -> tuple[str, str]:
    """The name and the prior knowledge of a run that 0.4.0 or an earlier release stored."""
    if agent in ("q-learning", "online-q"):
        return "model-based-q" if settings.get("replays") else "online-q", _DEFAULT_ACTION
    return agent, AGENTS[agent].knows if agent in AGENTS else knows


def load_agent(name: str) -> Callable[..., object]:
    """The function behind a name. It takes a `Task`, and settings as keywords."""
    if name in AGENTS:
        return _our_agent(name)
    if name == "online-q":  # Stored runs still go by this name.
        raise ValueError("online-q is now model-based-q with --set replays=0")
    if ":" not in name:
        choices = f"choose from {', '.join(AGENTS)}, or give yours as module:name"
        guess = nearest(name, AGENTS)
        hint = f". Did you mean {guess!r}?" if guess else ""
        raise ValueError(f"unknown agent {name!r}; {choices}{hint}")
    check_names_a_module(name)
    try:
        function = pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(f"cannot load the agent {name!r}: {error!r}") from error
    if not callable(function):
        raise ValueError(f"the agent {name!r} must be a function that takes a task")
    return function


@cache
def _our_agent(name: str) -> Callable[..., object]:
    function = pkgutil.resolve_name(f"{__package__}.{AGENTS[name].function}")
    return lambda task, **settings: function(task, _checked(name, settings, task.layout))


def full_settings(name: str, given: dict[str, Any], layout: Layout | None = None) -> dict[str, Any]:
    """Check `given`, and add the defaults of one of our agents."""
    return asdict(_checked(name, given, layout)) if name in AGENTS else given


def _checked(name: str, given: dict[str, Any], layout: Layout | None) -> Settings:
    spec = AGENTS[name]
    allowed = [setting.name for setting in fields(spec.settings)]
    if unknown := sorted(given.keys() - allowed):
        guess = nearest(unknown[0], allowed)
        hint = f". Did you mean {guess!r}?" if guess else ""
        if spec.settings is TabularSettings and hasattr(ModelBasedSettings, unknown[0]):
            hint = ". That one is for model-based-q"
        raise ValueError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(allowed)}{hint}")
    settings = spec.settings(**spec.preset | given)
    settings.check_products(layout)
    return settings


def check_names_a_module(given: str) -> None:
    """Refuse `file:name`. Other processes and stored results know code only by its module."""
    place, _, name = given.rpartition(":")
    file = PureWindowsPath(place)  # It splits at both kinds of slash.
    if file.name == place and not (file.suffix == ".py" and Path(place).is_file()):
        return
    *folders, module = *file.parent.parts, file.name.removesuffix(".py")
    if all(folder.isidentifier() for folder in folders):
        remedy = f"write {'.'.join([*folders, module])}:{name}"
    else:
        remedy = f"put its folder on PYTHONPATH, and write {module}:{name}"
    raise ValueError(f"{given!r} names a file, where a module is needed; {remedy}")
