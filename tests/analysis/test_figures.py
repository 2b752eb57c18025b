import numpy as np
import pytest
from matplotlib.collections import PathCollection, QuadMesh
from matplotlib.colors import to_rgb
from PIL import Image

import mfgflow
from mfgflow.analysis.layout import positions
from mfgflow.analysis.sweep import read_sweep
from mfgflow.analysis.sweep_figures import error_against_swept, loss_curves
from mfgflow.games import Epidemic, Graph, Infection, Lockdown, Quadratic, Zero, build_graph
from support.commands import SMALL


def drawn(figure, kind):
    return [
        x
        for ax in figure.axes
        if ax.get_label() != "<colorbar>"
        for x in ax.collections
        if isinstance(x, kind)
    ]


@pytest.mark.slow
def test_a_graph_game_is_drawn_on_its_graph(cli):
    results = mfgflow.solve(build_graph(rows=3, columns=4, b=2), Zero(), np.eye(12)[5])
    figure = mfgflow.plot(results)
    assert figure.get_suptitle() == "Graph: 12 states, b = 2 (solved)"
    panels = [x for x in drawn(figure, PathCollection) if x.get_array() is not None]
    assert len(panels) == 8 and panels[0].get_offsets()[5].tolist() == [1, -1]
    assert panels[3].get_array().tolist() == results.mu[0, -1].tolist()
    assert panels[4].get_array().tolist() == results.u[0, 0].tolist()
    ring = "model=graph", "model.nodes=3", "eta=[1,0,0]", "kappa=[1,0,0]", "times=5"
    for game in (ring, (*ring, "view=curves")):
        cli("solve", *game, "figure=flow.gif")
        assert Image.open("flow.gif").n_frames == 5


def test_a_large_sparse_graph_keeps_its_traffic_and_a_dense_one_says_that_it_has_none(monkeypatch):
    monkeypatch.setattr("mfgflow.results.AT_ONCE", 100)
    ring = Graph(edges=[*zip("abcd", "bcda", strict=True)])
    results = mfgflow.solve(ring, Zero(), [1, 0, 0, 0], rates=True)
    sources = [results.states.index(source) for source, _ in results.jumps]
    assert results.traffic == pytest.approx(results.mu[0][:, sources] * results.rates[0])
    assert not mfgflow.plot(results).get_supxlabel()

    dense = Graph(edges=[(x, y) for x in range(18) for y in range(x)])
    results = mfgflow.solve(dense, Zero(), np.eye(18)[0])
    assert results.traffic is None
    assert "ask for the rates" in mfgflow.plot(results, at=0).get_supxlabel()


def test_a_map_of_several_games_says_that_the_later_ones_lack_arrows():
    results = mfgflow.solve(Graph(edges=[("a", "b"), ("b", "c")]), Zero(), np.eye(3)[:2])
    (key,) = mfgflow.plot(results, games=2, at=0).legends
    assert "ask for the rates" in key.get_title().get_text()


def test_a_road_network_is_drawn_as_its_map_with_its_traffic():
    places = {"a": (0, 0), "b": (10, 0), "c": (10, 1), "d": (0, 1)}
    game = Graph(edges=[*zip("abcd", "bcda", strict=True)], title="roads.csv", congestion=0)
    results = mfgflow.solve(game, Zero(), [1, 0, 0, 0])
    # Without costs every jump has the rate 1, so its traffic is the mass of its source.
    sources = [results.states.index(source) for source, _ in results.jumps]
    assert results.traffic == pytest.approx(results.mu[0][:, sources])
    figure = mfgflow.plot(results, positions=places)
    nodes = next(x for x in drawn(figure, PathCollection) if x.get_array() is not None)
    assert np.ptp(nodes.get_offsets(), axis=0).tolist() == [10, 1]
    assert nodes.get_sizes()[0] > 5 * nodes.get_sizes()[1]
    assert (
        figure.get_suptitle().startswith("roads.csv")
        and "net flow" in figure.legends[0].texts[0].get_text()
    )


def test_a_large_map_names_its_crowds_and_survives_a_node_far_out():
    places = [(500_000 + x % 8, 4_000_000 + x // 8) for x in range(47)] + [(0, 0)]
    town = build_graph(rows=6, columns=8, positions=places)
    results = mfgflow.solve(town, Zero(), [float(x == 19) for x in range(48)])
    with pytest.warns(mfgflow.MfgflowWarning, match="shows 48 at its rim"):
        first = mfgflow.plot(results).axes[0]
    assert [text.get_text() for text in first.texts] == ["20"]
    assert np.ptp(first.get_xlim()) < 15 and np.ptp(first.get_ylim()) < 15


def test_a_control_has_its_name_and_jumps_upright_at_the_breaks():
    results = mfgflow.solve(Lockdown(start=10.2), Zero(), [0.95, 0.05, 0], control=True)
    (line,) = mfgflow.plot(results).axes[2].lines
    t, contact = line.get_data()
    assert line.get_label() == "contact" and results.breaks == [10.2, 30]
    assert (
        t[1:][np.abs(np.diff(contact)) > 0.1].tolist()
        == t[:-1][np.abs(np.diff(contact)) > 0.1].tolist()
        == [10.2, 30]
    )


@pytest.mark.parametrize("count", [9, 400])
def test_neighbours_lie_near_each_other_and_no_two_nodes_meet(count):
    ring = np.stack([np.arange(count), np.roll(np.arange(count), 1)])
    places = positions(count + 3, np.concatenate([ring, [[count], [count + 1]]], 1))
    distances = np.linalg.norm(places[:, None] - places, axis=2) + 9 * np.eye(count + 3)
    assert distances[*ring].max() < 1.5 and distances.min() > 0.4


def test_many_states_get_a_heat_map_and_the_curves_that_matter():
    results = mfgflow.solve(Quadratic(d=30), Zero(), np.eye(30)[16], times=[1, 0, 0.5, 0.2])
    figure = mfgflow.plot(results, results)
    assert [mesh.get_array().shape for mesh in drawn(figure, QuadMesh)] == [(30, 4)] * 2
    ax = next(ax for ax in figure.axes if ax.lines)
    assert "17" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert all(list(line.get_xdata()) == [0, 0.2, 0.5, 1] for line in ax.lines)
    states = [to_rgb(line.get_color()) for line in ax.lines if line.get_linewidth() < 2]
    assert len(states) == 8 and all(np.ptp(colour) > 0.1 for colour in states)  # none is grey


@pytest.mark.slow
def test_a_figure_shows_the_control_and_says_that_it_is_learned(trained):
    solved = mfgflow.solve(Epidemic(), Infection(), [0.9, 0.1, 0], 1, control=True)
    (ax,) = (ax for ax in mfgflow.plot(solved).axes if ax.get_ylabel() == "control")
    assert ax.lines[0].get_ydata().tolist() == solved.control[0, :, 0].tolist()
    learned = mfgflow.load(trained).predict([[1, 0, 0]] * 2, [0, 0, 1], mu=False)
    assert mfgflow.plot(learned).get_suptitle() == "Quadratic: 3 states (learned)"
    with pytest.raises(mfgflow.InputError, match="Give the same games"):
        mfgflow.plot(learned, solved)


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_report_plots_the_error_against_whatever_was_swept(cli):
    cli("train", "-m", *SMALL, "model.congestion=0,0.5", "hydra.sweep.dir=sweep")
    sweep = read_sweep("sweep")
    (ax,) = error_against_swept(sweep).axes
    errors = [setting.statistics("test/rmse_u")[0] for setting in sweep.settings]
    assert ax.get_xlabel() == "model.congestion" and list(ax.lines[0].get_ydata()) == errors
    assert all(tick.is_integer() for tick in loss_curves(sweep).axes[0].get_xticks())
