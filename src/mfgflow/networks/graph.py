"""A network whose weights are shared among the nodes of a game's graph."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfgflow.derivatives import at_least
from mfgflow.errors import InputError, require_count, require_flag, require_number
from mfgflow.games.base import jumps_of
from mfgflow.model.family import Family
from mfgflow.model.problem import Problem
from mfgflow.model.task import Task
from mfgflow.networks import bodies, linear
from mfgflow.networks.anderson import Anderson
from mfgflow.networks.base import Network, spread
from mfgflow.networks.gauss import GaussGrid
from mfgflow.networks.implicit import MeanPlayer, Step, matrix_step
from mfgflow.solver.equations import Equations, equations_of
from mfgflow.targets import TARGETS, VALUE_AND_FLOW

_ROWS, _IMPLICIT_ROWS = 16_000, 10_000
"""Nodes times games that fit the shared weights well. The labels of stiff games cost more."""
_CHANNELS, _CHANNEL_CUT = 6, 1e-5
"""The most principal components in time of each defect that are filtered, and the share of its
energy that may be left out. A round gains a digit or two, so it needs no more than that."""
_SEEN, _OUTPUTS = 3, 8
"""The components of u and of mu that the core sees, and the directions that it corrects."""
_HEADWAY = 0.9
"""The rounds end when two of them leave more of the error than this."""
_REACH = 2.0
"""The standard deviations beyond which the core's inputs saturate."""
_NOISE = 1e-2
"""The filters are fitted to ignore noise of this relative size. They would otherwise blow up a
defect of a shape that no training game had."""
_RIDGE = 1e-12
MOST_IMPLICIT = 1024
"""Implicit rounds hold a dense matrix for each point in time, and so take so many states at
most."""


class GraphNetwork(Network):
    """u and mu at every node, improved in rounds from the mean of the training games.

    Each round takes the residual of the game's own equations at the last answer, spreads it along
    the jumps by polynomial filters, and adds a correction that was fitted by least squares. In the
    last round a small network of `width` and `depth` adds what is not linear. So the operator
    needs its game, and its cost grows with the edges.

    Args:
        times: The points in time of the labels. The network keeps as few as it needs.
        hops: The degree of the filters; the first round has twice as many.
        rounds: The most rounds.
        goal: No round is added once the error in u is this share of its standard deviation.
        implicit: Whether each residual goes through the mean player's own equations first, which
            stiff rates need. By default it does for a game on a grid with a `continuous_control`.
        anderson: The earlier rounds that Anderson acceleration combines with each. The filters suit
            players who move about as the mean player does, and without it they can diverge where
            the rates are far from those, as they are under a large terminal cost.
    """

    kind = "graph"
    flow_accuracy = 1e-6
    smooth = True
    uses_game = True
    mean: Tensor
    floor: Tensor
    least_size: Tensor
    rates: Tensor
    seen: Tensor
    shift: Tensor
    scale: Tensor
    directions: Tensor

    def __init__(
        self,
        domain: Task,
        width: int = 32,
        depth: int = 2,
        activation: str = "silu",
        times: int = 48,
        hops: int = 7,
        rounds: int = 32,
        goal: float = 2e-4,
        implicit: bool | None = None,
        anderson: int = 0,
    ) -> None:
        require_count("times", times, 4, 256)
        require_count("hops", hops, 1, 64)
        require_count("rounds", rounds, 1, 100)
        require_number("goal", goal, at_least=0)
        require_count("anderson", anderson, 0, 10)
        if TARGETS[domain.target].is_field:
            raise InputError("network=graph cannot learn a master field. Use network=basis.")
        if domain.breaks_move:
            raise InputError(
                "network=graph cannot follow a break that varies. Use network=basis. If only the "
                "size of the jump varies, list its time in the game's breaks."
            )
        layers: dict[str, Any] = {"width": width, "depth": depth, "activation": activation}
        sizes = {"times": times, "hops": hops, "rounds": rounds, "goal": goal}
        self._implicit = domain.on_grid if implicit is None else implicit
        require_flag("implicit", self._implicit)
        if self._implicit and domain.d > MOST_IMPLICIT:
            raise InputError(
                f"Implicit rounds take {MOST_IMPLICIT:,} states at most. Use fewer points."
            )
        self._anderson = anderson
        # Operators of earlier formats lack these arguments, which are stored only where they act.
        options = {"implicit": self._implicit, "anderson": anderson}
        super().__init__(domain, layers | sizes | {name: x for name, x in options.items() if x})
        if anderson:
            self.format_version = 4
        self._edges = [0.0, *domain.breaks, domain.T]
        self._most_points = max(4, times // (len(self._edges) - 1))
        self._helpers: dict[Any, Any] = {}
        inputs = 2 * (_CHANNELS + _SEEN) + len(domain.constant_columns)
        self.core = bodies.perceptron(inputs, _OUTPUTS, **layers)
        self.add_buffer("shift", inputs)
        self.add_buffer("scale", inputs, fill=1)
        for name in ("mean", "floor", "least_size", "rates", "seen", "directions"):
            self.add_buffer(name, 0)

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        return self._at(parameters, t, 1 + self.target.learns_mu)

    def with_flow(self, parameters: Tensor, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """The rounds give a mu whatever the target is."""
        return VALUE_AND_FLOW.split(self._at(parameters, t, 2))

    def _at(self, parameters: Tensor, t: Tensor, functions: int) -> Tensor:
        """u, or u and then mu, as (games, times, functions d)."""
        y, inputs, size = self._closed_form(parameters)
        y = y + size * (self.core(self._scaled(inputs)).double() @ self.directions)
        y = y.unflatten(2, (2, -1))[:, :, :functions]
        return self._grid().to(t).mT @ y.permute(1, 3, 2, 0).flatten(2)

    def footprint(self, t: Tensor) -> int:
        return (t.shape[-1] + self.mean.shape[-1]) * self.domain.d

    def label_times(self) -> Tensor:
        return GaussGrid(self._edges, self._most_points, torch.device("cpu")).t

    def default_games(self) -> int:
        return max(20, min(2000, (_IMPLICIT_ROWS if self._implicit else _ROWS) // self.domain.d))

    def weighted(self, labels: Tensor) -> Tensor:
        return labels

    @torch.no_grad()
    def prepare(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        d, problem = self.domain.d, self._problem(parameters)
        allowed = self.arguments["goal"] * u[..., :d].std()
        true = self._on_grid(u, self._fewest_points(u, allowed / 3))
        self._clear_rounds()
        self.mean, self.floor = true.mean(1, keepdim=True), true.chunk(2, 2)[1].amin((0, 1)) / 2
        self.floor.clamp_min_(0)
        game, (values, flows) = problem.at(self._grid().t), true.chunk(2, 2)
        self.rates = game.best_rates(values, flows.clamp_min(0)).mean((1, 2))
        self.seen = torch.block_diag(*(_leading(y, _SEEN) for y in (true - self.mean).chunk(2, 2)))
        y, errors, accelerated = self.mean, [torch.inf] * 2, Anderson(self._anderson)
        equations = equations_of(problem, self._grid().t)
        for number in range(self.arguments["rounds"]):
            y, defect = accelerated(y, self._defect(equations, y))
            # Unweighted, the games near corners would rule the fit. With equal weights, the
            # filters would let the hardest games diverge.
            size = _size(defect).sqrt()
            parts = (defect / size).chunk(2, 2)
            for name, part in zip(("u", "mu"), parts, strict=True):
                self.register_buffer(f"of_{name}_{number}", _leading(part, _CHANNELS, _CHANNEL_CUT))
            features = self._features(number, defect)
            noise = self._features(number, _noise(defect / size))
            filters = _fit(features / size, noise, (true - y) / size)
            self.register_buffer(f"filters_{number}", filters)
            y = y + features @ self.get_buffer(f"filters_{number}")
            errors.append(_typical((true - y).chunk(2, 2)[0]))
            if errors[-1] <= allowed or errors[-1] > _HEADWAY * errors[-3]:
                break

        # Where a defect is smaller than most, what is left is the error of the grid.
        self.least_size = _size(defect).quantile(0.75)
        y, inputs, size = self._closed_form(parameters)
        self.shift, self.scale = inputs.mean((0, 1)), spread(inputs)
        rest = (true - y) / size
        rest[..., rest.shape[2] // 2 :] *= self.target.learns_mu
        directions = _leading(rest, _OUTPUTS)
        typical = (rest @ directions).square().mean().sqrt().clamp_min(1e-30)
        self.directions = typical * directions.T
        self.unit = typical * size.median() * (2 * _OUTPUTS / rest.shape[2]) ** 0.5
        last: Any = list(self.core.children())[-1]
        for weight in () if self.prepared else last.parameters():  # start from the closed form
            weight.detach().mul_(0.01)

    def adapt(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        self.prepare(parameters, t, u)

    @torch.no_grad()
    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        if not self.rates.numel():  # a trial before `prepare`
            inputs = parameters.new_zeros(len(u), self.domain.d, len(self.shift)).to(self.dtype)
            return inputs, inputs[..., :_OUTPUTS]
        y, inputs, size = self._closed_form(parameters)
        rest = (self._on_grid(u, self._grid().points) - y) / size
        targets = rest @ self.directions.T / self.directions[0].square().sum()
        return self._scaled(inputs).transpose(0, 1), targets.transpose(0, 1).to(self.dtype)

    # Below, u and mu lie side by side on the grid: (d, games, 2 points).

    def _closed_form(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The answer after all rounds, the core's inputs, and the factor on its outputs."""
        problem, y, accelerated = self._problem(parameters), self.mean, Anderson(self._anderson)
        # The rounds share their equations, so that each search for an aggregate starts at the last.
        equations = equations_of(problem, self._grid().t)
        for number in self._rounds():
            y, defect = accelerated(y, self._defect(equations, y))
            y = y + self._features(number, defect) @ self.get_buffer(f"filters_{number}")
        size = _size(defect).maximum(self.least_size)
        constants = self.domain.split(self.centred(parameters))[2]
        own = [
            torch.nn.functional.pad(x, (0, _CHANNELS - x.shape[2]))
            for x in self._channels(number, defect)
        ]
        seen = [(y - self.mean) @ self.seen, constants.expand(y.shape[0], -1, -1)]
        return y, torch.cat([torch.cat(own, 2) / size, *seen], 2), size

    def _scaled(self, inputs: Tensor) -> Tensor:
        """And bounded, so that the core adds little to a game unlike those that it has seen."""
        return (_REACH * ((inputs - self.shift) / (_REACH * self.scale)).tanh()).to(self.dtype)

    def _defect(self, equations: Equations, y: Tensor) -> Tensor:
        """What the game's equations make of y, less y."""
        problem, grid = equations.problem, self._grid()
        games = problem.eta.shape[0]
        u, mu = (y.expand(-1, games, -1) if problem.constants else y).chunk(2, 2)
        u, positive = u.contiguous(), at_least(mu, self.floor)
        slopes = equations.slopes(u, mu, positive)
        final = problem.terminal((positive @ grid.at_end).expand(-1, games, -1))
        inflow = slopes.flow @ grid.from_start
        parts = [slopes.value @ grid.to_end - u + final, inflow - mu + problem.initial]
        if self._implicit:
            parts = [
                solve(part) for solve, part in zip(self._mean_player().solves, parts, strict=True)
            ]
        return torch.cat(parts, 2)

    def _mean_player(self) -> MeanPlayer:
        if (key := ("mean player", self.rates.device)) not in self._helpers:
            with torch.inference_mode(False):
                jumps = jumps_of(self._family().model.game)
                self._helpers[key] = MeanPlayer(jumps, self.rates, self._grid())
        return self._helpers[key]

    def _channels(self, number: int, defect: Tensor) -> list[Tensor]:
        names = f"of_u_{number}", f"of_mu_{number}"
        return [
            x @ self.get_buffer(name) for x, name in zip(defect.chunk(2, 2), names, strict=True)
        ]

    def _features(self, number: int, defect: Tensor) -> Tensor:
        """Chebyshev polynomials of a step of the mean player: backward for u, forward for mu."""
        terms, hops = [], self.arguments["hops"] * (1 if number else 2)
        for step, x in zip(self._steps(), self._channels(number, defect), strict=True):
            series = [x.flatten(1), step(x.flatten(1), None)]
            while len(series) <= hops:
                series.append(step(series[-1], series[-2]))
            terms += [term.view_as(x) for term in series]
        return torch.cat([*terms, defect] if number else terms, 2)

    def _steps(self) -> list[Step]:
        """Those of the mean player's transition matrix, and of its transpose."""
        if self._implicit:
            return self._mean_player().steps
        key = "steps", self.rates.device, torch.compiler.is_compiling()
        if key not in self._helpers or key[2]:
            jumps = jumps_of(self._family().model.game)
            source, target = jumps.ends(self.rates.device)
            with torch.inference_mode(False):
                exits = jumps.sum_by_source(self.rates)
                fastest, nodes = exits.max().clamp_min(1e-300), torch.arange(len(exits)).to(source)
                rows, columns = torch.cat([source, nodes]), torch.cat([target, nodes])
                weights = torch.cat([self.rates / fastest, 1 - exits / fastest])
                steps = [
                    _step(*ends, weights, len(exits)) for ends in ((rows, columns), (columns, rows))
                ]
            if key[2]:
                return steps
            self._helpers[key] = steps
        return self._helpers[key]

    def _grid(self, points: int | None = None) -> GaussGrid:
        key = points or self.mean.shape[2] // (2 * len(self._edges) - 2), self.mean.device
        if key not in self._helpers:
            self._helpers[key] = GaussGrid(self._edges, *key)
        return self._helpers[key]

    def _on_grid(self, labels: Tensor, points: int) -> Tensor:
        values = labels.mT @ self._grid(self._most_points).to(self._grid(points).t)
        return values.unflatten(1, (2, -1)).permute(2, 0, 1, 3).flatten(2)

    def _fewest_points(self, labels: Tensor, allowed: Tensor) -> int:
        u, fine = labels[..., : self.domain.d].permute(2, 0, 1), self._grid(self._most_points)
        for points in range(max(_CHANNELS, _OUTPUTS // 2), self._most_points, 2):
            coarse = self._grid(points)
            if _typical(u @ (fine.to(coarse.t) @ coarse.to(fine.t)) - u) <= allowed:
                return points
        return self._most_points

    def _problem(self, parameters: Tensor) -> Problem:
        return self._family().problem(parameters)

    def _family(self) -> Family:
        if self.family is None:
            raise InputError("network=graph needs its game. Use it through an operator.")
        return self.family

    def _rounds(self) -> Iterator[int]:
        return (k for k in range(self.arguments["rounds"]) if f"filters_{k}" in self._buffers)

    def _clear_rounds(self) -> None:
        for name in [name for name in self._buffers if name.startswith(("filters_", "of_"))]:
            delattr(self, name)
        self._helpers = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_helpers": {}}

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """`prepare` chose the points and the rounds, so all shapes follow the saved ones."""
        self._clear_rounds()
        for key, values in state.items():
            if key.startswith(prefix) and "." not in (name := key.removeprefix(prefix)):
                self.register_buffer(name, torch.empty_like(values, device=self.unit.device))
        super()._load_from_state_dict(state, prefix, *rest)


def _step(rows: Tensor, columns: Tensor, weights: Tensor, size: int) -> Step:
    def by_edges(x: Tensor, before: Tensor | None) -> Tensor:
        flux = weights[:, None] * x.index_select(0, columns)
        product = torch.zeros_like(x).index_add(0, rows, flux)
        return product if before is None else 2 * product - before

    if not weights.is_cpu or torch.compiler.is_compiling():
        return by_edges
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that sparse tensors are in beta
        entries = torch.stack([rows, columns]), weights, (size, size)
        matrix = torch.sparse_coo_tensor(*entries).coalesce().to_sparse_csr()
    return partial(matrix_step, matrix)


def _size(defect: Tensor) -> Tensor:
    """Of each game, (1, games, 1)."""
    return (defect.square().mean((0, 2), keepdim=True) + 1e-30).sqrt()


def _typical(errors: Tensor) -> float:
    """The RMSE of the games, but for the tenth of them that is worst."""
    squares = errors.square().mean((0, 2)).sort().values
    return float(squares[: max(1, 9 * len(squares) // 10)].mean().sqrt())


def _leading(rows: Tensor, most: int, cut: float | None = None) -> Tensor:
    """Principal directions (columns, count): `most`, or as few as leave the share `cut` behind."""
    rows = rows.flatten(0, -2)
    energies, directions = (x.flip(-1) for x in torch.linalg.eigh(rows.T @ rows))
    count = most if cut is None else linear.enough(energies, cut * energies[0], most)
    return directions[:, :count].contiguous()


def _noise(defect: Tensor) -> Tensor:
    parts = defect.unflatten(2, (2, -1))
    drawn = torch.randn(parts.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return (_NOISE * parts.square().mean((0, 1, 3), keepdim=True).sqrt() * drawn.to(parts)).flatten(
        2
    )


def _fit(features: Tensor, noise: Tensor, targets: Tensor) -> Tensor:
    features, noise, targets = (x.flatten(0, 1) for x in (features, noise, targets))
    gram = features.T @ features + noise.T @ noise
    ridge = _RIDGE * gram.diagonal() + 1e-300
    return torch.linalg.solve(gram + ridge.diag(), features.T @ targets)
