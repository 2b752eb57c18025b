"""Every question to a drawn game, with checks that need no reference.

    python -m support.combinations SEED ...

It uses the stand-in for a GPU, and so needs a process of its own.
"""

import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import Linear
from mfgflow.solver import Accurate
from support import second_device
from support.combined_games import Draw

_TIGHT = Accurate(accuracy=1e-8, tolerance=1e-10)
_STEP = 1e-4


def ask(seed, name, on_both_devices=True):
    """The question's outcome: checked, or refused as the manual says. Anything else raises."""
    draw = Draw.of(seed)
    if "aggregate" in draw and "actions" in draw:
        with pytest.raises(InputError, match="aggregate cannot have actions"):
            _solve(draw)
        return "refused"
    with warnings.catch_warnings():
        warnings.simplefilter("error", mfgflow.MfgflowWarning)
        return QUESTIONS[name](draw, ("cpu", "gpu")[: 1 + on_both_devices])


def equilibrium(draw, devices, planner=False):
    found, other = _solve(draw, planner=planner), draw.rewritten()
    assert found.exploitability < 1e-5
    _require_same(found, _solve(other, planner=planner), other)
    for device in devices[1:]:
        _require_same(found, _solve(draw, planner=planner, device=device), draw)
    if planner:
        assert found.social_cost <= _solve(draw).social_cost + 1e-5
    return "checked"


def steady_state(draw, devices):
    game, other = draw.game(), draw.rewritten()
    if "time" in draw:
        with pytest.raises(InputError, match="depends on time"):
            mfgflow.stationary(game)
        return "refused"
    for planner in (False, True)[: 1 + (draw.seed % 3 == 1)]:
        found = mfgflow.stationary(game, planner=planner, rates=True, control=True)
        _require_same(found, mfgflow.stationary(other.game(), planner=planner), other)
        options = {"start": found, "planner": planner, "device": devices[-1]}
        flow = mfgflow.solve(game, Linear(), found, found, **options)
        # Contagion makes a planner's problem non-convex, so a mixed plan may end in another way.
        until = 51 if planner and found.mixed and "contagion" in draw else None
        assert (flow.mu - found.mu)[:, :until].abs().max() < 10 * flow.error_estimate + 1e-6
        generator = _generator(found)
        masses = np.eye(len(generator))[draw.layout.groups].sum(1)
        sides = np.r_[np.zeros(len(generator)), draw.layout.shares]
        direct = np.linalg.lstsq(np.r_[generator.T, masses], sides)[0]
        assert abs(found.mu[0, 0].numpy() - direct).max() <= found.error_estimate + 1e-12
        # Without a discount, u rises by each population's cost for each unit of time that is left.
        rise = (flow.u[0, 0] - found.u[0, 0]).numpy()[draw.layout.groups]
        assert abs(rise - (0 if "discount" in draw else rise[:, :1])).max() < 1e-4
    return "checked"


def gradient(draw, devices):
    planner = draw.seed % 3 == 0

    def answer(eta, kappa, constants, **options):
        query = {"constants": constants, "times": 7, "planner": planner, "exploitability": False}
        return mfgflow.solve(draw.game(), Linear(), eta, kappa, **query, **options)

    point, move, loss = _line(draw, answer)
    if answer(*draw.query(), {}).mixed:
        with pytest.raises(InputError, match="an equilibrium is mixed"):
            loss(point).backward()
        return "refused"
    slopes = (torch.autograd.grad(loss(point, device=x), point)[0] @ move for x in devices)
    _require_slopes(slopes, lambda step: loss(point + step * move, solver=_TIGHT))
    return "checked"


def prediction(draw, devices):
    game, (eta, kappa) = draw.game(), draw.query()
    vary = {"congestion": (0.9 * game.congestion, 1.1 * game.congestion)}
    vary |= {"rent": (0.01, 2)} if "vector" in draw and draw.seed % 5 < 2 else {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", mfgflow.errors.OutsideTraining)
        data = {"n_test": 1, "n_corners": 1, "check_uniqueness": False, "cache_dir": folder}
        options = {"n_samples": 10, "max_epochs": 1, "finish": None, "enable_progress_bar": False}
        options |= {"target": "u_and_mu" if "actions" in draw else "u", "accelerator": "cpu"}
        options |= {"precision": "64-true"}  # The rounding of float32 would swamp a difference.
        options |= {"network": "basis" if draw.seed % 3 else "graph", "data": data}
        mfgflow.train(game, Linear(), vary=vary, **options).operator.save(folder)
        operators = [mfgflow.load(folder, game=game, device=x) for x in devices]
        constants = {name: getattr(game, name) for name in vary}
        first, *others = (
            x.predict(eta, kappa, constants=constants, exploitability=True) for x in operators
        )
        for other in others:
            assert (first.u - other.u.cpu()).abs().max() < 1e-6
            assert (first.mu - other.mu.cpu()).abs().max() < 1e-5
        error = (first.u - _solve(draw).u).abs().max()
        assert error / 10 < first.error_estimate < 10 * error

        def answer(eta, kappa, constants, operator=operators[0]):
            own = {name: constants[name] for name in vary}
            return operator.predict(eta, kappa, constants=own, times=7)

        point, move, loss = _line(draw, answer)
        slopes = (torch.autograd.grad(loss(point, operator=x), point)[0] @ move for x in operators)
        _require_slopes(slopes, lambda step: loss(point + step * move))
    return "checked"


QUESTIONS = {
    "equilibrium": equilibrium,
    "steady state": steady_state,
    "plan": partial(equilibrium, planner=True),
    "gradient": gradient,
    "prediction": prediction,
}


def _solve(draw, **options):
    return mfgflow.solve(draw.game(), Linear(), *draw.query(), **options)


def _require_same(found, other, way):
    """The two answers must lie within their error estimates of each other."""
    back = way.layout.order.argsort()
    allowed = 3 * (found.error_estimate + other.error_estimate / min(1, way.money)) + 1e-7
    assert (other.mu[..., back] - found.mu).abs().max() < allowed
    assert (other.u[..., back] / way.money - found.u).abs().max() < allowed


def _generator(steady):
    generator = np.zeros((len(steady.states),) * 2)
    for (source, target), rate in zip(steady.jumps, steady.rates[0, 0].tolist(), strict=True):
        generator[steady.states.index(source), steady.states.index(target)] += rate
    return generator - np.diag(generator.sum(1))


def _line(draw, answer):
    """All inputs as one point, a direction that keeps the populations' shares, and a random sum of
    the answer as a function of that point."""
    game, (eta, kappa), rng = draw.game(), draw.query(), np.random.default_rng([draw.seed, 3])
    names = [
        "congestion",
        *["discount_rate"] * ("discount" in draw),
        *["rent"] * ("vector" in draw),
    ]
    parts = [eta, kappa, *(np.array(getattr(game, name)) for name in names)]
    point = torch.tensor(np.hstack(parts), requires_grad=True)
    move, groups = rng.normal(size=len(point)), draw.layout.groups
    move[groups] -= move[groups].mean(1, keepdims=True)
    weights = torch.from_numpy(rng.normal(size=(2, 1, 7, len(eta))))

    def loss(point, **options):
        pieces = point.split([x.size for x in parts])
        eta, kappa, *values = (x.reshape(like.shape) for x, like in zip(pieces, parts, strict=True))
        found = answer(eta, kappa, dict(zip(names, values, strict=True)), **options)
        return (weights * torch.stack([found.u, found.mu]).cpu()).sum()

    return point, torch.from_numpy(move), loss


def _require_slopes(slopes, value):
    with torch.no_grad():
        difference = (value(_STEP) - value(-_STEP)).item() / (2 * _STEP)
    for slope in slopes:
        assert slope.item() == pytest.approx(difference, rel=2e-3, abs=2e-3)


second_device.install()
torch.set_num_threads(1)

if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        print(seed, *(ask(seed, name) for name in QUESTIONS))
