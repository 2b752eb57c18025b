"""The pictures of the games that the manual's pages define: python benchmarks/example_figures.py

Each page's own code is run in an empty folder, so the picture is what a reader gets.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import FIGURES, ROOT


def blocks(page, language):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def draw(folder):
    def python(*arguments):
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)

    (folder / "commute.py").write_text(blocks("your_game", "python")[0])
    (folder / "my_conf/model").mkdir(parents=True)
    (folder / "my_conf/model/commute.yaml").write_text(blocks("your_game", "yaml")[0])
    solve = blocks("your_game", "sh")[0].splitlines()[0]
    python("-m", "mfgflow.cli.solve", *shlex.split(solve)[1:])
    for page in ("richer_games", "steady_states"):
        python("-c", "".join(blocks(page, "python")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        draw(Path(folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, FIGURES / "examples")
