"""The suite: eight tasks at one budget. Their names and parameters never change."""

from types import MappingProxyType
from typing import Any

STEPS = 10**6
TASKS: MappingProxyType[str, dict[str, Any]] = MappingProxyType(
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
ALL_TASKS = TASKS
