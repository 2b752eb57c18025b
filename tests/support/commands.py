"""Running the commands as real processes, and reading what they leave."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
SMALL = ["logger=csv", "data.n_samples=40", "trainer.max_epochs=4", "trainer.threads=1"]
SWEEP = [*SMALL, "hydra.sweep.dir=sweep"]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


def argv(name, *arguments):
    return [str(Path(sys.executable).with_name(f"mfgflow-{name}")), *map(str, arguments)]


def run(name, *arguments, cwd, code=0, **options):
    options |= {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL, "timeout": 300}
    done = subprocess.run(argv(name, *arguments), cwd=cwd, **options)
    assert done.returncode == code, done.stderr
    return done


def run_support_module(name, *arguments, folder):
    """The last line that it prints, in a process of its own."""
    paths = filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "MFGFLOW_CACHE": str(folder)}
    line = [sys.executable, "-m", f"support.{name}", *arguments]
    done = subprocess.run(line, env=env, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.splitlines()[-1]


def start(name, *arguments, cwd):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(argv(name, *arguments), cwd=cwd, text=True, **pipes)


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def numbers(folder):
    """The metrics that must not depend on timing or on the cache."""
    return {k: v for k, v in metrics(folder).items() if not k.startswith(("time/", "data/solved"))}


def jobs(tmp_path):
    return sorted(path.parent for path in (tmp_path / "sweep").glob("*/run.json"))


def wandb_runs(folder):
    """Each offline run below a folder: its config, summary and state, and its records."""
    runs = []
    for file in sorted(Path(folder).rglob("offline-run-*/*.wandb")):
        inspect = [sys.executable, "-m", "wandb", "leet", "inspect", "--json"]
        content = json.loads(subprocess.check_output([*inspect, "--summary", file]))
        lines = subprocess.check_output([*inspect, file], text=True).splitlines()
        records = [json.loads(line) for line in lines]
        opening = next(record["run"] for record in records if record["type"] == "run")
        runs.append(content | {"records": records, "group": opening["run_group"]})
    return runs
