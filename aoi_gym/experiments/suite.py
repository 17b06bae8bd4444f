"""The two suites, each at one budget. Their tasks' names and parameters never change."""

from types import MappingProxyType
from typing import Any

from aoi_gym.sources import Arrivals, AtWill, Fading, Harvester, Rateless

Tasks = MappingProxyType[str, dict[str, Any]]
STEPS = 10**6  # the budget of every run

TASKS: Tasks = MappingProxyType(
    {
        "paper": {"k": 5, "p": 0.5},
        "long": {"k": 20, "p": 0.5},
        "poor": {"k": 10, "p": 0.2},
        "bursty": {"k": 5, "p_after_success": 0.9, "p_after_erasure": 0.1},
        "energy": {"k": 5, "p": 0.5, "energy_price": 20},
        "deadline": {"k": 5, "p": 0.5, "deadline": 20},
        "late": {"k": 5, "p": 0.5, "feedback_delay": 4},
        "pair": {"k": (1, 5), "p": (0.8, 0.5), "weights": (5, 1)},
    }
)

_FADES = [(0.05, 0.95, 0.95), (0.3, 0.7, 0.7), (0.2, 0.9, 0.97), (0.1, 0.98, 0.9)]
_SIZES = [1, 1, 2, 2, 3, 3, 5, 5, 8, 8]
NETWORK_TASKS: Tasks = MappingProxyType(
    {
        "arrivals": {
            "sources": [
                Arrivals((i + 1) / 8, round(0.05 + 0.3 * (8 - i) / 8, 4)) for i in range(8)
            ],
            "weights": [4, 3, 2, 1, 5, 4, 1, 2],
            "channels": 2,
        },
        "fading": {
            "sources": [Fading(0.9, *_FADES[i % 4]) for i in range(20)],
            "weights": [1] * 10 + [4] * 10,
            "channels": 2,
        },
        "harvest": {
            "sources": [
                Harvester((0.9, 0.6)[i % 2], (0.08, 0.15, 0.4)[i % 3], 4) for i in range(12)
            ],
            "weights": [1] * 12,
            "channels": 2,
        },
        "crowd": {
            "sources": [
                AtWill(round(0.3 + 0.07 * (i % 10), 2), age_exponent=1 if i < 50 else 2)
                for i in range(100)
            ],
            "weights": [weight for weight in (10, 40, 10, 40, 10) for _ in range(10)] + [1] * 50,
            "channels": 10,
        },
        "mixed": {
            "sources": [Rateless(k, (0.9, 0.5)[i % 2]) for i, k in enumerate(_SIZES)],
            "weights": [4, 4, 2, 2] + [1] * 6,
            "channels": 1,
        },
    }
)
SUITES = MappingProxyType({"exact": TASKS, "networks": NETWORK_TASKS})
ALL_TASKS: Tasks = MappingProxyType({**TASKS, **NETWORK_TASKS})
