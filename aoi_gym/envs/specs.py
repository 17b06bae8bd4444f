"""The spec of an env with sources, as JSON from which the env can be made again."""

from dataclasses import fields, replace

import numpy as np
from gymnasium.envs.registration import EnvSpec

from aoi_gym.problems import configure


class SourcesSpec(EnvSpec):
    """Gymnasium would write only a source's fields. This writes its record, which has its class."""

    @classmethod
    def of(cls, spec: EnvSpec) -> "SourcesSpec":
        return cls(
            **{field.name: getattr(spec, field.name) for field in fields(spec) if field.init}
        )

    def to_json(self) -> str:
        keywords = {name: _without_numpy(value) for name, value in self.kwargs.items()}
        if "sources" in keywords:
            keywords["sources"] = configure(sources=keywords["sources"]).problem.record["sources"]
        return EnvSpec.to_json(replace(self, kwargs=keywords))


def _without_numpy(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_without_numpy, value)) if isinstance(value, list | tuple) else value
