"""Speed against peers, and growth with size, from one run: python benchmarks/speed.py [PART ...]

Needs the peers extra, Linux, a git checkout and a quiet machine. `timing.py` has the method.
"""

import sys

import bounds
import solvers
import sources
import stepping

PARTS = [
    solvers.link_against_peers,
    solvers.growth,
    solvers.harder_problems_against_peers,
    solvers.evaluate_against_solve,
    solvers.large_problems,
    bounds.rateless_bound_against_release,
    sources.solve_against_peers,
    sources.largest_solved,
    sources.bounds_and_rules,
    sources.distances_from_the_optimum,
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
