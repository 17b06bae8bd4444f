"""Age of Information with rateless codes. Importing this registers the Gymnasium ids."""

from pathlib import Path as _Path

import gymnasium as _gym

from aoi_gym._version import __version__
from aoi_gym.model import Model
from aoi_gym.policies import StochasticPolicy, TablePolicy, ThresholdPolicy
from aoi_gym.policy_files import load_policy, save_policy
from aoi_gym.traces.reader import read_trace

__all__ = [
    "Model",
    "StochasticPolicy",
    "TablePolicy",
    "ThresholdPolicy",
    "__version__",
    "load_policy",
    "read_trace",
    "save_policy",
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
}
for _id, _kwargs in _IDS.items():
    _gym.register(
        _id,
        entry_point="aoi_gym.envs.scalar:RatelessAoIEnv",
        vector_entry_point="aoi_gym.envs.vector:RatelessAoIVectorEnv",
        max_episode_steps=1000,
        kwargs=_kwargs,
    )
