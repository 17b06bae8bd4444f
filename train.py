"""Train agents and score them against the optimum: the same as `aoi-gym train`."""

import sys

from aoi_gym.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
