"""The built-in games, each one short file on the public interface."""

from mfgflow.games import terminal
from mfgflow.games.library.age_epidemic import AgeEpidemic
from mfgflow.games.library.beach_bar import BeachBar
from mfgflow.games.library.charging import Charging
from mfgflow.games.library.corruption import Corruption
from mfgflow.games.library.crowd import Crowd
from mfgflow.games.library.cybersecurity import Cybersecurity
from mfgflow.games.library.epidemic import Epidemic
from mfgflow.games.library.graph import Graph
from mfgflow.games.library.herding import Herding
from mfgflow.games.library.lockdown import Lockdown, LockdownSchedule
from mfgflow.games.library.quadratic import Quadratic
from mfgflow.games.library.savings import Pension, Savings
from mfgflow.games.library.sis import SIS
from mfgflow.games.library.vaccination import Vaccination

GAMES = (
    *(Quadratic, Cybersecurity, Epidemic, Graph, SIS),
    *(Vaccination, Lockdown, Corruption, BeachBar, Herding),
    *(Crowd, Savings, AgeEpidemic, Charging, LockdownSchedule),
)
BUILT_IN: dict[str, type] = {cls.__name__: cls for cls in (*GAMES, *terminal.BUILT_IN, Pension)}
"""The games and the terminal costs that ship with mfgflow, by name."""


def is_built_in(part: object) -> bool:
    """Whether a game or a terminal cost is of one of those classes, and not of a subclass."""
    return BUILT_IN.get(type(part).__name__) is type(part)
