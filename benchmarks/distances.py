"""How far the bound and the index policies are from the optimum: python benchmarks/distances.py"""

from aoi_gym import baselines
from aoi_gym.baselines import evaluate, lower_bound, solve
from aoi_gym.sources import Arrivals, AtWill, Fading

SOLVED = {
    "two Arrivals with buffers": {
        "sources": [Arrivals(0.8, 0.5), Arrivals(0.5, 0.4)],
        "weights": [2, 1],
    },
    "three AtWill on two channels": {
        "sources": [AtWill(0.9), AtWill(0.5), AtWill(0.3)],
        "weights": [1, 2, 3],
        "channels": 2,
    },
    "two Arrivals without buffers": {"sources": [Arrivals(1, 0.6, False), Arrivals(1, 0.3, False)]},
    "two AtWill, one with a squared age": {
        "sources": [AtWill(0.9), AtWill(0.5, age_exponent=2)],
        "weights": [13, 1],
    },
    "two Fading": {"sources": [Fading(0.9, 0.2, 0.9, 0.8), Fading(0.9, 0.2, 0.7, 0.7)]},
    "four AtWill": {"sources": [AtWill(p) for p in (0.9, 0.8, 0.7, 0.6)], "weights": [1, 2, 3, 4]},
}

if __name__ == "__main__":
    for name, keywords in SOLVED.items():
        below = 1 - lower_bound(**keywords) / solve(**keywords).average_cost
        gaps = {
            rule: evaluate(getattr(baselines, rule)(**keywords), **keywords).gap
            for rule in ("gain_index", "whittle", "max_age_first")
        }
        above = ", ".join(f"{rule} {gap:.2%}" for rule, gap in gaps.items())
        print(f"{name}: the bound is {below:.1%} below the optimum; above it are {above}")
