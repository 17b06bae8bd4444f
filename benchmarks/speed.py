"""Speed against peers, and growth with size, from one run: python benchmarks/speed.py [PART ...]

Needs the peers extra, a git clone and a quiet machine. Each short timing is the best of several.
"""

import sys

import solvers
import stepping

PARTS = [
    solvers.link_against_peers,
    solvers.link_against_the_release,
    solvers.growth,
    solvers.harder_problems_against_peers,
    solvers.large_problems,
    stepping.evaluation_against_simulation,
    stepping.envs_against_cartpole,
    stepping.cost_of_regret,
    stepping.traces,
]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part is called {unknown.pop()!r}; there are {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
