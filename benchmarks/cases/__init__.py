"""The cases. Each is a function from an input to two jobs: ours, and a peer's or a floor's."""

from timing import CASES

# They run in this order, so the commands find their code compiled.
from cases import envs, solving, scoring, policies, traces, training, commands  # isort: skip # noqa: F401

__all__ = ["CASES"]
