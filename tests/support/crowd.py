"""The reference cases of the game `Crowd`."""

import json
from pathlib import Path

import numpy as np

from mfgflow.games import Crowd, Zero

_FILE = Path(__file__).parents[1] / "references" / "crowds.json"
CROWDS = {case["name"]: case for case in json.loads(_FILE.read_text())}


def bump(game, centre=0.2):
    """The initial distribution of the reference cases."""
    eta = np.exp(-((game.grid.coordinates - centre) ** 2).sum(0) / 0.02) + 0.001
    return eta / eta.sum()


def arguments(case):
    """What `mfgflow.solve` takes first."""
    game = Crowd(**case["constants"])
    return game, Zero(), bump(game, case["centre"])


def largest_error(results, case):
    """In u and mu, at the states that the reference keeps."""
    kept = {name: getattr(results, name)[0, :, :: case["every"]].numpy() for name in ("u", "mu")}
    return max(abs(values - case[name]).max() for name, values in kept.items())
