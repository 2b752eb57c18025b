"""The inputs of a family of games: their layout, their box, and the checks on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, require_count, suggest
from mfgflow.formats.columns import by_label, in_order_of
from mfgflow.games.constants import vector_names
from mfgflow.games.grid import Grid, grid_of
from mfgflow.games.populations import Shares, populations_of
from mfgflow.model.model import Model
from mfgflow.model.varied import checked_range

Numbers: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]] | np.ndarray | Tensor
"""A number, a row of them, or a row for each game."""
Times: TypeAlias = int | Sequence[float] | np.ndarray | Tensor
"""A count of equally spaced times from 0 to T, or the times themselves."""

MAX_TIMES = 1_000_000
_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Domain:
    """One game of the family is a row of `parameters`: eta, then kappa, then varied constants.
    A vector takes a column for each of its entries."""

    states: list[str]
    T: float
    kappa_size: int
    kappa_range: list[float]
    vary: dict[str, list[float]]
    asymmetry: str
    """Why states cannot share weights; empty if they can."""
    growing: list[str] = field(default_factory=list)
    breaks: list[float] = field(default_factory=list)
    """The times within (0, T) at which all games of the family jump, and u has a kink."""
    entries: dict[str, int] = field(default_factory=dict)
    """The length of each varied constant that is a vector."""
    populations: list[list[Any]] = field(default_factory=list)
    """The name, the share and the states of each."""
    planner: bool = False
    """Whether the games are solved for their social optimum."""
    grid: dict[str, Any] = field(default_factory=dict)
    """The arguments of the game's `Grid`, if it has one."""

    @classmethod
    def of(cls, model: Model, vary: Mapping[str, Sequence[float] | None]) -> "Domain":
        """`vary` has the range of each constant that varies, or None to leave it open."""
        game, terminal_cost = model.plain, model.terminal_cost
        parts, grid = (game, terminal_cost), grid_of(game)
        asymmetric = [type(x).__name__ for x in parts if not x.symmetric or callable(x.symmetric)]
        return cls(
            states=list(game.states),
            T=float(game.T),
            kappa_size=terminal_cost.size(game),
            kappa_range=[float(terminal_cost.low), float(terminal_cost.high)],
            vary={name: checked_range(game, name, vary[name]) for name in sorted(vary)},
            asymmetry=f"{asymmetric[0]} does not treat all states alike" if asymmetric else "",
            growing=[] if callable(game.growing) else list(game.growing),
            entries={x: len(getattr(game, x)) for x in sorted(vary) if x in vector_names(game)},
            populations=[[str(x.name), float(x.share), [*x.states]] for x in populations_of(game)],
            grid={} if grid is None else grid.arguments,
        )

    @property
    def d(self) -> int:
        return len(self.states)

    @property
    def size(self) -> int:
        return self.d + self.kappa_size + len(self.constant_columns)

    @property
    def constant_columns(self) -> list[str]:
        """The name of the constant in each column after eta and kappa."""
        return [name for name in self.vary for _ in range(self.entries.get(name, 1))]

    @property
    def _column_names(self) -> list[str]:
        return ["eta"] * self.d + ["kappa"] * self.kappa_size + self.constant_columns

    @property
    def functions(self) -> dict[str, slice]:
        """The columns of eta, and of all else that has an entry for each state."""
        names = self._column_names
        starts = {
            name: names.index(name)
            for name in ("eta", "kappa", *self.entries)
            if names.count(name) == self.d
        }
        return {name: slice(start, start + self.d) for name, start in starts.items()}

    @property
    def numbers(self) -> list[int]:
        """The columns that belong to none of those."""
        taken = {k for x in self.functions.values() for k in range(x.start, x.stop)}
        return [k for k in range(self.size) if k not in taken]

    def roughness(self, parameters: Tensor) -> dict[str, Tensor]:
        """For each of the `functions` on a grid, the root mean square (games,) of its second
        derivatives along the axes. eta counts as a density, so that the number of points does not
        matter."""
        grid, roughness = Grid(**self.grid), {}
        places = torch.from_numpy(grid.unfolded(np.arange(self.d))).to(parameters.device)
        for name, columns in self.functions.items():
            values = parameters[:, columns].detach() * (self.d if name == "eta" else 1)
            values = values[:, places.nan_to_num(0).long()] + 0 * places  # An obstacle is NaN.
            bends = (values.diff(2, axis) / h**2 for axis, h in enumerate(grid.spacing, 2))
            squares = torch.cat([x.flatten(1) for x in bends], 1).square()
            roughness[name] = squares.nanmean(1).nan_to_num(0).sqrt()
        return roughness

    @property
    def shares(self) -> Shares:
        return Shares(self.states, self.populations)

    def box(self) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds (size,) of the parameters."""
        ranges = [[0, 1]] * self.d + [self.kappa_range] * self.kappa_size
        ranges += [self.vary[name] for name in self.constant_columns]
        low, high = torch.tensor(ranges, dtype=torch.float64).T
        return low, high

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        widths = [self.d, self.kappa_size, len(self.constant_columns)]
        eta, kappa, constants = parameters.split(widths, -1)
        return eta, kappa, constants

    def named(self, constants: Tensor) -> dict[str, Tensor]:
        """The values of each varied constant, (games,) or (games, entries), from their columns."""
        parts = (
            constants.split([self.entries.get(name, 1) for name in self.vary], 1)
            if self.vary
            else ()
        )
        return {
            name: (x if name in self.entries else x[:, 0]).contiguous()
            for name, x in zip(self.vary, parts, strict=True)
        }

    def arguments(self, parameters: Tensor) -> dict[str, Any]:
        """The `eta`, `kappa` and `constants` of these games, as a solve or a prediction takes
        them."""
        eta, kappa, constants = self.split(parameters)
        return {"eta": eta, "kappa": kappa, "constants": self.named(constants)}

    def parameters(
        self,
        eta: Numbers,
        kappa: Numbers | None = None,
        constants: Mapping[str, Numbers] | None = None,
    ) -> Tensor:
        """Check one game or a batch, and return (games, size). Gradients pass through.

        Whatever is given once is used for all games.
        """
        constants = as_mapping(constants)
        for name in constants.keys() - self.vary.keys():
            raise InputError(f"'{name}' is not a varied constant. {suggest(name, self.vary)}")
        for name in self.vary.keys() - constants.keys():
            raise InputError(f"The constant '{name}' varies in this family; give its value.")
        kappa = by_label(
            "kappa", in_order_of(eta, kappa, self.kappa_size), self.kappa_size, self.states
        )
        parts = [_table("eta", by_label("eta", eta, self.d, self.states), self.d)]
        parts += [_table("kappa", kappa, self.kappa_size)]
        for name in self.vary:
            width, values = self.entries.get(name, 1), constants[name]
            values = in_order_of(eta, values, width)
            values = by_label(name, values, width, self.states) if width > 1 else values
            parts.append(_table(name, values, width))
        counts = sorted({len(part) for part in parts} - {1})
        if len(counts) > 1:
            raise InputError(f"eta, kappa and constants disagree on the number of games: {counts}.")
        eta = parts[0] = self._distribution(parts[0], "eta")
        return torch.cat([p.to(eta.device).expand(max(counts, default=1), -1) for p in parts], 1)

    def flows(self, name: str, value: Numbers) -> Tensor:
        """Checked flows (games, 2 or more times, d), from those or from distributions."""
        flows = _numbers(name, by_label("eta", value, self.d, self.states)).detach().cpu()
        if flows.ndim < 3:
            flows = _table(name, flows, self.d)[:, None]
        self._distribution(_table(name, flows.flatten(0, 1), self.d), name)
        return flows.expand(-1, max(2, flows.shape[1]), -1)

    def times(self, times: Times, games: int = 1) -> Tensor:
        """`times` equally spaced points if it is an int, else the given points of [0, T]. They
        are the same for all of so many games."""
        if isinstance(times, int | np.integer):
            require_count("times", times, 2, MAX_TIMES)
            return torch.linspace(0, self.T, int(times), dtype=torch.float64)
        t = _numbers("times", times)
        if t.squeeze().ndim > 1 or (t.ndim > 1 and len(t) == games > 1):
            raise InputError(
                f"times has the shape {tuple(t.shape)}, but all games share their times. Give one "
                "row of them, and pick each game's own from the results."
            )
        t = t.flatten()
        slack = 1e-6 * self.T  # T itself, rounded to float32, is still T
        if len(t) == 0 or not ((t >= -slack) & (t <= self.T + slack)).all():
            raise InputError(f"times must be a count, or points from 0 to T = {self.T:g}.")
        return t + (t.clamp(0, self.T) - t).detach()

    def outside(self, parameters: Tensor) -> str:
        """A sentence on the games that lie outside the box; empty if there are none."""
        low, high = (bound.to(parameters.device) for bound in self.box())
        slack = 1e-6 * (high - low + high.abs())
        beyond = (parameters < low - slack) | (parameters > high + slack)
        if not beyond.any():
            return ""
        names = self._column_names
        columns = torch.nonzero(beyond.any(0))[:, 0].tolist()
        ranges = dict.fromkeys(f"{names[c]} in [{low[c]:g}, {high[c]:g}]" for c in columns)
        games = abridge((torch.nonzero(beyond.any(1))[:, 0] + 1).tolist())
        return f"Outside the box that was trained on ({', '.join(ranges)}): game {games}."

    def _distribution(self, eta: Tensor, name: str) -> Tensor:
        """(games, d), checked and freed of rounding errors in its sums."""
        eta = _distribution(eta, name)
        if not self.populations:
            return eta
        shares = self.shares
        totals = shares.totals(eta.detach().T).T.cpu()
        for game, x in torch.nonzero((totals - shares.shares).abs() > 10 * _SUM_TOLERANCE)[
            :1
        ].tolist():
            raise InputError(
                f"{name} of game {game + 1} gives the population '{shares.names[x]}' the mass "
                f"{totals[game, x]:.6g}, and its share is {shares.shares[x]:.6g}. Make those agree."
            )
        return shares.kept(eta.T).T


def as_mapping(constants: Any) -> dict[str, Numbers]:
    """A mapping, or the columns of a DataFrame, or the entries of a Series."""
    if constants is not None and not hasattr(constants, "items"):
        raise InputError('constants must map names to values, as in {"b": 3}.')
    return {} if constants is None else {str(name): x for name, x in constants.items()}


def _numbers(name: str, value: Numbers) -> Tensor:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them, or leave out those games.")
    if isinstance(value, Tensor):
        return value.double()
    try:
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, in rows of one length.") from None
    except RuntimeError:
        raise InputError(f"{name} holds several tensors. Join them with torch.stack.") from None


def _table(name: str, value: Numbers | None, width: int) -> Tensor:
    """(games, width) from a number, one row or several."""
    if value is None:
        if width:
            raise InputError(f"{name} is missing; give {width} number(s) for each game.")
        return torch.zeros(1, 0, dtype=torch.float64)
    table = _numbers(name, value)
    if table.ndim < 2:
        table = table.reshape(-1, 1) if width == 1 else table.reshape(1, table.numel())
    if table.ndim > 2 or table.shape[1] != width or len(table) == 0:
        came = table.shape[1] if table.ndim == 2 and len(table) else f"shape {tuple(table.shape)}"
        raise InputError(f"{name} needs {width} number(s) for each game here, but has {came}.")
    if not table.isfinite().all():
        game = int(torch.nonzero(~table.isfinite())[0, 0]) + 1
        raise InputError(f"{name} of game {game} is not finite; give ordinary numbers.")
    return table


def _distribution(eta: Tensor, name: str) -> Tensor:
    total = eta.sum(1, keepdim=True)
    # The slack admits float32 input, and the small steps of a finite-difference check.
    wrong = (eta < -_SUM_TOLERANCE).any(1) | ((total[:, 0] - 1).abs() > 10 * _SUM_TOLERANCE)
    if wrong.any():
        game = int(torch.nonzero(wrong)[0])
        row = eta[game].detach()
        fault = "has a negative entry" if row.min() < 0 else f"sums to {row.sum():.6g}"
        raise InputError(
            f"{name} of game {game + 1} {fault}; it must be non-negative and sum to 1."
        )
    return eta / total
