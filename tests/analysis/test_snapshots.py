"""Games that are drawn in space: the choice of times, the names of nodes, arrows and scales."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.collections import PathCollection
from matplotlib.text import Text
from PIL import Image

import mfgflow
from mfgflow.analysis import canvas
from mfgflow.games import Crowd, Epidemic, Graph, Grid, Linear, Savings, Zero, build_graph
from support import sioux_falls
from support.commands import SMALL

RING = "model=graph", "model.nodes=5", "eta={1:1}", "kappa={3:-1}"


@pytest.fixture(scope="module")
def town():
    game = Graph(edges=sioux_falls.EDGES, positions=sioux_falls.POSITIONS, T=4)
    return mfgflow.solve(game, Linear(), np.eye(24)[0], -20 * np.eye(24)[19])


@pytest.fixture(scope="module")
def room():
    game = Crowd(n=6, dims=2)
    return mfgflow.solve(game, Linear(), **game.example())


@pytest.fixture
def figures(monkeypatch):
    """Those that the commands save."""
    saved = []
    monkeypatch.setattr(canvas, "save", lambda figure, path: saved.append(figure))
    return saved


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def coloured(ax):
    (collection,) = (x for x in ax.collections if x.get_array() is not None)
    return collection


def made_up(game, **fields):
    """Results with uniform masses at two times, for a figure that needs no solve."""
    even = torch.ones(1, 2, len(game.states), dtype=torch.float64) / len(game.states)
    results = mfgflow.Results(torch.tensor([0.0, 1.0]), game.states, even, even, **fields)
    return results.of(game, "solved")


@pytest.mark.parametrize("name", ["town", "room"])
def test_at_chooses_the_times_in_its_order(name, request):
    results = request.getfixturevalue(name)
    times = results.t[[80, 25]]
    axes = panels(mfgflow.plot(results, at=times))
    assert [ax.get_title() for ax in axes] == [f"t = {x:g}" for x in times] * 2
    for ax, step in zip(axes[2:], (80, 25), strict=True):
        assert coloured(ax).get_array().T.ravel().tolist() == results.u[0, step].tolist()


def test_at_chooses_the_profiles_on_a_line():
    game = Crowd(n=8)
    figure = mfgflow.plot(mfgflow.solve(game, Linear(), **game.example()), at=(0.5, 0.752))
    assert [line.get_label() for line in panels(figure)[2].lines] == ["t = 0.5", "t = 0.75"]


@pytest.mark.parametrize("name", ["town", "room"])
def test_one_time_fills_the_figure(name, request):
    figure = mfgflow.plot(request.getfixturevalue(name), at=1)
    figure.draw_without_rendering()
    boxes = [ax.get_position() for ax in panels(figure)]
    assert len(boxes) == 2 and sum(box.width * box.height for box in boxes) > 0.55
    assert boxes[0].height * figure.get_figheight() > 4


@pytest.mark.parametrize(
    "at, message",
    [
        ([], "1 to 12 times"),
        (np.linspace(0, 4, 13), "1 to 12 times"),
        ([-1], "from 0 to 4"),
        (4.1, "from 0 to 4"),
        ([1, 1], "twice"),
        ([1, 1.001], "no time of their own"),
        *((x, "finite number") for x in ("end", [float("nan")], [True], [[1, 2]], {1: 2})),
    ],
)
def test_bad_times_are_refused(town, at, message):
    with pytest.raises(mfgflow.InputError, match=message):
        mfgflow.plot(town, at=at)


def test_at_is_refused_where_it_cannot_be_followed(town):
    with pytest.raises(mfgflow.InputError, match="curves over all times"):
        mfgflow.plot(town, view="curves", at=1)
    with pytest.raises(mfgflow.InputError, match="steady state has none"):
        mfgflow.plot(replace(town, steady=True), at=0)
    with pytest.raises(mfgflow.InputError, match="the nearest is 0"):
        mfgflow.plot(made_up(build_graph(nodes=4)), at=0.3)


def test_a_command_solves_at_the_times_of_at_and_keeps_them_out_of_its_output(cli, figures):
    cli("solve", *RING, "times=3", "rates=true", "at=[0.123,1]", "figure=a.png", "output=a.npz")
    game, axes = build_graph(nodes=5), panels(*figures)
    cost = mfgflow.games.LinearCongestion()
    true = mfgflow.solve(game, cost, np.eye(5)[0], -np.eye(5)[2], times=[0.123, 0, 0.5, 1])
    assert [ax.get_title() for ax in axes[:2]] == ["t = 0.123", "t = 1"]
    assert coloured(axes[0]).get_array().tolist() == pytest.approx(true.mu[0, 0].tolist(), abs=1e-6)
    with np.load("a.npz") as stored:
        assert stored["t"].tolist() == [0, 0.5, 1] and stored["rates"].shape[1] == 3
        assert stored["u"] == pytest.approx(true.u[:, 1:].numpy(), abs=1e-6)


@pytest.mark.slow
def test_a_prediction_and_a_plan_are_drawn_at_the_times_of_at(cli, figures):
    cli("train", *RING[:2], *SMALL, "hydra.run.dir=ring")
    figures.clear()
    cli("predict", "run=ring", "eta={1:1}", "kappa={3:1}", "at=0.123", "figure=a.png")
    cli("solve", *RING, "planner=true", "at=0.123", "figure=a.png")
    titles = [[ax.get_title() for ax in panels(figure)] for figure in figures]
    assert titles == [["t = 0.123"] * 2, ["t = 0.123"] * 3]


@pytest.mark.parametrize(
    "settings, message",
    [
        ((*RING, "at=[2]", "figure=a.png"), "from 0 to 1"),
        ((*RING, "at=[1]"), "Add figure="),
        ((*RING, "at=[1]", "figure=a.gif"), "animation"),
        ((*RING, "at=[1]", "figure=a.png", "view=curves"), "curves"),
        (("eta=uniform", "kappa=[0,0,1]", "at=[1]", "figure=a.png"), "curves"),
        ((*RING[:2], "stationary=true", "at=[1]", "figure=a.png"), "steady state"),
    ],
)
def test_a_command_refuses_a_bad_at_before_it_solves(cli, settings, message, tmp_path):
    assert message in cli("solve", *settings, "output=a.npz", code=1).err
    assert not list(tmp_path.glob("a.*"))


def scattered(seed):
    """Nodes with names of several lengths, of which some nearly meet."""
    places = np.random.default_rng(seed).random((20, 2))
    places[10:14] = places[:4] + 0.02
    names = [f"{'stop ' * (x % 7 == 0)}{x}" for x in range(20)]
    edges = [*zip(names, names[1:], strict=False)]
    return Graph(edges=edges, positions=dict(zip(names, places.tolist(), strict=True)))


@pytest.mark.parametrize("at", [None, 1])
@pytest.mark.parametrize("seed", [None, 0, 1])
def test_each_name_is_nearest_to_its_own_node_or_has_a_line_to_it(town, seed, at):
    results = town if seed is None else made_up(scattered(seed))
    figure = mfgflow.plot(results, at=at)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    nodes = ax.transData.transform(coloured(ax).get_offsets())
    assert sorted(text.get_text() for text in ax.texts) == sorted(results.states)
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    for text, box in zip(ax.texts, boxes, strict=True):
        own = results.states.index(text.get_text())
        assert ax.transData.transform(text.xy) == pytest.approx(nodes[own])
        nearest = np.linalg.norm(nodes - box.get_points().mean(0), axis=1).argmin()
        assert nearest == own or text.arrow_patch is not None
        assert not any(box.contains(*node) for node in nodes)
        assert box.padded(-1).count_overlaps([x.padded(-1) for x in boxes]) == 1
    assert sum(text.arrow_patch is not None for text in ax.texts) < len(nodes) / 2


def test_a_name_keeps_off_a_long_edge():
    ax = mfgflow.plot(made_up(Graph(edges=[("a", "b"), ("b", "c")])), at=1).axes[0]
    (middle,) = (text for text in ax.texts if text.get_text() == "b")
    across, up = abs(np.subtract(middle.xyann, middle.xy))
    assert np.ptp(coloured(ax).get_offsets()[:, 1]) == 0 and up > across / 2


def test_a_large_map_has_arrows_that_point_along_the_flow_and_lie_apart():
    game = build_graph(rows=30, columns=40)
    eastwards = [float(int(y) == int(x) + 1) for x, y in game.jumps]
    traffic = torch.tensor([eastwards] * 2)
    ax = mfgflow.plot(made_up(game, traffic=traffic)).axes[0]
    (heads,) = (x for x in ax.collections if type(x) is PathCollection and x.get_array() is None)
    assert 100 < len(heads.get_offsets()) < sum(eastwards) / 2
    assert all(path.vertices[0].tolist() == [0.5, 0] for path in heads.get_paths())
    assert heads.get_sizes().min() > 4**2 and heads.zorder > coloured(ax).zorder


@pytest.mark.parametrize("name", ["town", "room"])
def test_u_spans_the_colours_in_each_panel(name, request):
    for ax in panels(mfgflow.plot(request.getfixturevalue(name), at=[0, 0.5, 0.9]))[3:]:
        shades = coloured(ax).norm(coloured(ax).get_array())
        assert (shades.min(), shades.max()) == pytest.approx((0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["town", "room"])
def test_u_spans_the_colours_in_each_frame(name, request, tmp_path):
    results = request.getfixturevalue(name)
    ends = {x: getattr(results, x)[:, [0, 50]] for x in ("u", "mu")}
    ends["u"] = ends["u"][:, :1] + torch.tensor([0, 1000])[:, None]
    mfgflow.animate(
        replace(results, t=results.t[[0, 50]], traffic=None, **ends), tmp_path / "a.gif"
    )
    with Image.open(tmp_path / "a.gif") as film:
        for frame in range(2):
            film.seek(frame)
            right = np.asarray(film.convert("RGB"), int)[:, film.width // 2 : -film.width // 5]
            for end in ((68, 1, 84), (253, 231, 37)):  # These are the ends of viridis.
                assert (abs(right - end).max(2) < 20).sum() > 20


def test_a_grid_names_its_axes_and_stays_the_same_grid():
    for steady in (False, True):
        axes = panels(mfgflow.plot(made_up(Savings(n=5), steady=steady)))
        assert {ax.get_xlabel() for ax in axes} == {"wealth w"}
    assert [line.get_label() for line in axes[0].lines] == ["skill: low", "skill: high"]
    plain, named = Savings(n=5).grid, Grid(5, 0.0, 30.0, layers=("low", "high"))
    assert plain == named and plain.arguments == named.arguments and hash(plain) == hash(named)
    results = replace(made_up(Crowd(n=4, dims=2)), grid=Grid((4, 4), axis_names=("east", "north")))
    first = mfgflow.plot(results).axes[0]
    assert (first.get_xlabel(), first.get_ylabel()) == ("east", "north")
    for bad in ({"axis_names": ("a", "b")}, {"axis_names": 3}, {"layer_name": "skill"}):
        with pytest.raises(mfgflow.InputError, match=next(iter(bad))):
            Grid(5, **bad)


def test_no_legend_covers_a_curve_and_one_tells_the_plan_from_the_equilibrium():
    equilibrium = mfgflow.solve(Epidemic(), Zero(), [0.9, 0.1, 0], control=True)
    figure = mfgflow.plot(replace(equilibrium, source="planned"), equilibrium)
    figure.draw_without_rendering()
    (styles,) = figure.legends
    assert [text.get_text() for text in styles.texts] == ["social optimum", "equilibrium"]
    assert [line.get_linestyle() for line in styles.get_lines()] == ["-", "--"]
    for legend in (styles, *(ax.get_legend() for ax in figure.axes)):
        inside = legend.get_window_extent().padded(-1)
        assert not inside.count_overlaps([ax.get_window_extent() for ax in figure.axes])
