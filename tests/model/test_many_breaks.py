"""Games with thousands of breaks."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from mfgflow import InputError, solve
from mfgflow.games import LockdownSchedule, Zero
from mfgflow.model.breaks import distance_to
from support.toll import Toll

ETA = [0.99, 0.01, 0]


class Largest(TorchDispatchMode):
    """It notes the most entries that any tensor had."""

    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_5000_levels_give_the_answer_and_the_gradient_of_ten_in_linear_memory():
    def answer(repeats):
        levels = torch.linspace(0.5, 0.95, 10, dtype=torch.float64, requires_grad=True)
        schedule = levels.repeat_interleave(repeats)
        game = LockdownSchedule(schedule=schedule.detach())
        results = solve(game, Zero(), ETA, constants={"schedule": schedule})
        return results, *torch.autograd.grad(results.social_cost.sum(), levels)

    few, few_gradient = answer(1)
    with Largest() as largest:
        many, many_gradient = answer(500)
    assert (many.u - few.u).abs().max() < 1e-5 and (many.mu - few.mu).abs().max() < 1e-6
    assert many_gradient.tolist() == pytest.approx(few_gradient.tolist(), abs=1e-4)
    assert 5000 < largest.entries < 5000**2 / 4


def test_declared_breaks_do_not_count_against_the_mesh(monkeypatch):
    monkeypatch.setattr("mfgflow.solver.time.refinement.MAX_ELEMENTS", 40)
    game = LockdownSchedule(schedule=np.linspace(0.5, 1, 100))
    assert solve(game, Zero(), ETA).error_estimate < 1e-5


@pytest.mark.filterwarnings("error")
def test_too_many_breaks_are_refused():
    assert len(LockdownSchedule(schedule=np.ones(100_000)).breaks) == 99_999
    with pytest.raises(InputError, match="levels in the schedule .* to 100,000, not 100001"):
        LockdownSchedule(schedule=np.ones(100_001))
    game = type("Busy", (Toll,), {"breaks": np.linspace(0, 1, 100_001)})()
    with pytest.raises(InputError, match="100,001 times, and the limit is 100,000"):
        solve(game, Zero(), [1, 0])


@pytest.mark.parametrize(("games", "rows"), [(1, 1), (3, 1), (1, 3), (3, 3)])
def test_the_distance_to_the_nearest_break(games, rows):
    generator = torch.Generator().manual_seed(0)
    t, times = torch.rand(games, 50, generator=generator), torch.rand(rows, 7, generator=generator)
    t[:, 0] = times[0, 3]
    assert distance_to(t, times).equal((t[..., None] - times[:, None]).abs().amin(2))
    assert distance_to(t, times[:, :0]).isposinf().all()
