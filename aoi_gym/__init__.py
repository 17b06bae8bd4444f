"""Age of Information with rateless codes. Importing this registers the Gymnasium ids."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING

import gymnasium as _gym

from aoi_gym import sources
from aoi_gym import wrappers as wrappers
from aoi_gym._version import __version__
from aoi_gym.custom.checked import check_source
from aoi_gym.custom.source import Source, coin
from aoi_gym.envs.specs import Spec as _Spec
from aoi_gym.model import Model
from aoi_gym.policies import StochasticPolicy, TablePolicy, ThresholdPolicy

# These load the adapters and the log reader, which an env does not need, so they wait for a use.
_LATE = {
    "load_policy": "policy_files",
    "save_policy": "policy_files",
    "read_trace": "traces.reader",
    "trace_from_counters": "traces.reader",
}
if TYPE_CHECKING:
    from aoi_gym.policy_files import load_policy, save_policy
    from aoi_gym.traces.reader import read_trace, trace_from_counters
else:

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module 'aoi_gym' has no attribute {name!r}")
        return getattr(_import_module(f"aoi_gym.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LATE]


__all__ = [
    "Model",
    "Source",
    "StochasticPolicy",
    "TablePolicy",
    "ThresholdPolicy",
    "__version__",
    "check_source",
    "coin",
    "load_policy",
    "read_trace",
    "save_policy",
    "sources",
    "trace_from_counters",
]

# In a checkout, `agents/` and `baselines/` lie beside this package and not inside it.
if not (_Path(__file__).parent / "baselines").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

_IDS: dict[str, dict[str, object]] = {
    "RatelessAoI-v0": {},
    "RatelessAoIBursty-v0": {"bursty": True},
    "RatelessAoIScaled-v0": {"observation": "scaled"},
    "RatelessAoIDiscrete-v0": {"observation": "discrete"},
    "RatelessAoINetwork-v0": {"family": "RatelessAoINetwork-v0"},
    "RatelessAoINetworkScaled-v0": {"family": "RatelessAoINetwork-v0", "observation": "scaled"},
    "RatelessAoINetworkDiscrete-v0": {"family": "RatelessAoINetwork-v0", "observation": "discrete"},
    "AoI-v0": {},
    "AoIScaled-v0": {"observation": "scaled"},
    "AoIDiscrete-v0": {"observation": "discrete"},
}
for _id, _kwargs in _IDS.items():
    _name = "RatelessAoI" if _id.startswith("Rateless") else "AoI"
    _gym.register(
        _id,
        entry_point=f"aoi_gym.envs.scalar:{_name}Env",
        vector_entry_point=f"aoi_gym.envs.vector:{_name}VectorEnv",
        max_episode_steps=1000,
        kwargs=_kwargs,
        # The envs ask for a reset themselves, and our tests run Gymnasium's full checker on them.
        # So these two wrappers would only slow every step.
        order_enforce=False,
        disable_env_checker=True,
    )
    _gym.registry[_id] = _Spec.of(_gym.spec(_id))  # A sync or async vector env gets a copy of it.
