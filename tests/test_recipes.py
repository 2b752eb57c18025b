"""The manual's ways round what a game cannot state, against independent solutions."""

import numpy as np
import pytest
from scipy.optimize import fsolve

import mfgflow
from support import huggett
from support.commands import ROOT, blocks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")]


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs the blocks of a page that hold one of the given texts, and returns their names."""
    monkeypatch.chdir(tmp_path)

    def run(page, *texts):
        names = {"__name__": __name__}
        exec("".join(x for x in blocks(page, "python") if any(y in x for y in texts)), names)
        return names

    return run


def test_the_root_search_clears_the_market_of_huggetts_economy(example):
    page = "docs/steady_states.md"
    found, (interest, u, mu) = example(page, "class Household"), huggett.steady_state()
    assert found["interest"] == pytest.approx(interest, abs=1e-7)
    assert found["economy"].u[0, 0].numpy() == pytest.approx(u, abs=1e-5)
    assert found["economy"].mu[0, 0].numpy() == pytest.approx(mu, abs=1e-6)
    assert f"The interest is {interest:.2%}" in (ROOT / page).read_text(encoding="utf-8")


def test_entry_balances_exit_in_the_market_with_a_pool(example):
    def residuals(unknowns):
        (out, strong, weak), mu = unknowns[:3], unknowns[3:]
        entry, leaving, price = (out - strong - 1) / 4, weak - out, 2 - 2 * mu[1] - mu[2]
        return [
            -2 * entry**2 - 0.1 * out,
            1.5 - 2 * price + 0.2 * (weak - strong) - 0.1 * strong,
            1.5 - price - leaving**2 / 2 - 0.1 * weak,
            entry * mu[0] - 0.2 * mu[1],
            leaving * mu[2] - 0.2 * mu[1],
            mu.sum() - 1,
        ]

    u, mu = np.split(fsolve(residuals, [0, -2, 1, 0.4, 0.4, 0.2], xtol=1e-12), 2)
    found = example("docs/richer_games.md", "class Town", "class Masks", "class Market")
    steady = mfgflow.stationary(found["Market"]())
    assert steady.u[0, 0].numpy() == pytest.approx(u, abs=1e-6)
    assert steady.mu[0, 0].numpy() == pytest.approx(mu, abs=1e-6)
    # Halfway through its horizon, the page's solve is near that steady state.
    assert found["results"].mu[0, 50].numpy() == pytest.approx(mu, abs=1e-3)
