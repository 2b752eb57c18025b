"""What a figure shows of one game: its arrays in the order of time, and its heading."""

import numpy as np

from mfgflow.analysis.canvas import LABELS, literal
from mfgflow.results import Results


def series(results: Results, game: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distinct times, and (times, rows) for each of u, mu, the control and the rates."""
    t, steps = np.unique(results.t.detach().cpu().numpy(), return_index=True)
    present = (name for name in LABELS if getattr(results, name) is not None)
    return t, {name: getattr(results, name)[game].detach().cpu().numpy()[steps] for name in present}


def heading(results: Results, game: int | None = None) -> str:
    """Which game it is, and whether it is solved or learned."""
    if game is None:
        return f"{literal(results.title, 90)} ({results.source})" if results.source else ""
    named = f"; {label(results, game)}" * (len(results.u) > 1 or bool(results.names))
    return f"{literal(results.title, 90)}{named} ({results.source_of(game)})"


def label(results: Results, game: int) -> str:
    name = results.name(game)
    return literal(f"game {name}" if name.isdecimal() else name)
