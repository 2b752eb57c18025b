"""The built-in games, each one short file on the public interface."""

from mfgflow.games.library.beach_bar import BeachBar
from mfgflow.games.library.corruption import Corruption
from mfgflow.games.library.cybersecurity import Cybersecurity
from mfgflow.games.library.epidemic import Epidemic
from mfgflow.games.library.graph import Graph
from mfgflow.games.library.herding import Herding
from mfgflow.games.library.lockdown import Lockdown
from mfgflow.games.library.quadratic import Quadratic
from mfgflow.games.library.sis import SIS
from mfgflow.games.library.vaccination import Vaccination

GAMES = (
    *(Quadratic, Cybersecurity, Epidemic, Graph, SIS),
    *(Vaccination, Lockdown, Corruption, BeachBar, Herding),
)
