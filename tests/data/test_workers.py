import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass

import joblib
import psutil
import pytest
import torch

import mfgflow
from mfgflow.data import pool, workers
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.errors import OutsideTraining
from mfgflow.games import Crowd, Family, Linear, Quadratic, build_graph
from mfgflow.solver import Accurate
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.work import is_stiff
from support.commands import SWEEP, argv, jobs, run, wait_for

T = torch.linspace(0, 1, 5).double()


@pytest.fixture(autouse=True)
def new_workers_on_two_cores(monkeypatch):
    monkeypatch.setattr(pool, "cores", lambda: 2)
    yield
    pool._shared_executor.cache_clear()


@contextmanager
def local_cluster(waiting=60, **options):
    from distributed import Client

    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None} | options
    with (
        Client(host="127.0.0.1", protocol="tcp://", **local) as client,
        joblib.parallel_config(backend="dask", wait_for_workers_timeout=waiting),
    ):
        yield client


def sampler(family, folder, games=800, **settings):
    settings = DataSettings(n_samples=games, cache_dir=folder, **settings)
    return Sampler(family, settings, torch.device("cpu"))


def labels(made):
    return torch.cat([block.u.at(T) for block in made.blocks("train", Accurate())], 1)


@pytest.mark.parametrize(("horizon", "by_newton", "size"), [(1, False, 256), (30, True, 16)])
def test_games_that_newtons_method_takes_one_by_one_come_in_small_pieces(
    horizon, by_newton, size, tmp_path
):
    made = sampler(Family(build_graph(nodes=20, T=horizon), Linear()), tmp_path)
    assert made.pilot.stiffness < 100
    assert is_stiff(made.family.problem(made.draws.block("train", 0, 8).games)) == by_newton
    assert made.piece_size == size


def noting_processes(folder):
    """A game of a notebook, which leaves the number of each process that solves it."""

    @dataclass
    class Noted(Quadratic):
        def cost(self, control, mu):
            if mu.shape[2] % 12 == 0:
                (folder / str(os.getpid())).touch()
            return super().cost(control, mu)

    folder.mkdir()
    return Family(Noted(), Linear())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_the_labels_are_the_same_whatever_the_workers(backend, tmp_path):
    family = noting_processes(tmp_path / "processes")
    here = labels(sampler(family, tmp_path / "here", workers=1))
    made = sampler(family, tmp_path / "there", workers=2 if backend == "loky" else -1)
    with nullcontext() if backend == "loky" else local_cluster(n_workers=2, threads_per_worker=1):
        there = labels(made)
    assert torch.equal(here, there) and made.solved == 640
    assert len([*(tmp_path / "processes").iterdir()]) > 1


@pytest.mark.slow
def test_workers_never_solve_a_file_that_was_edited_since_its_import(tmp_path, monkeypatch):
    code = "from mfgflow.games import Quadratic\nclass Dear(Quadratic):\n"
    code += "    def cost(self, control, mu):\n        return super().cost(control, mu) + {}\n"
    (tmp_path / "dear_game.py").write_text(code.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    family = Family(importlib.import_module("dear_game").Dear(), Linear())
    (tmp_path / "dear_game.py").write_text(code.format(100))
    with pytest.warns(mfgflow.MfgflowWarning, match="something else in a new process"):
        assert labels(sampler(family, tmp_path / "cache", workers=2)).max() < 5


def doing(act):
    """A game of a notebook that calls `act` while its labels are solved, in whatever process."""

    @dataclass
    class Acting(Quadratic):
        def cost(self, control, mu):
            frame = sys._getframe()
            while frame and frame.f_code is not workers.Order.solve.__code__:
                frame = frame.f_back
            if frame:
                act()
            return super().cost(control, mu)

    return Family(Acting(), Linear())


def in_a_worker(act):
    parent = os.getpid()
    return doing(lambda: os.getpid() != parent and act())


def that_cannot_be_pickled(folder):
    lock = threading.Lock()
    return doing(lambda: lock.locked())


def whose_module_is_lacking(folder):
    (file := folder / "private_game.py").write_text(
        "from mfgflow.games import Quadratic\nclass Private(Quadratic): pass\n"
    )
    spec = importlib.util.spec_from_file_location("private_game", file)
    module = sys.modules["private_game"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return Family(module.Private(), Linear())


def that_raises(folder):
    return in_a_worker(lambda: 1 / 0)


def that_dies(folder):
    return in_a_worker(lambda: os.kill(os.getpid(), signal.SIGKILL))


def assert_solved_here(family, folder, cause):
    made = sampler(family, folder / "there", workers=-1)
    with pytest.warns(mfgflow.MfgflowWarning, match=f"solved in this process.*({cause})"):
        there = labels(made)
    assert torch.equal(there, labels(sampler(family, folder / "here", workers=1)))
    assert made.solved == 640


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_whatever_fails_in_the_workers_the_labels_are_solved_here(backend, tmp_path):
    import dask

    causes = {
        that_cannot_be_pickled: "cannot pickle",
        whose_module_is_lacking: "No module named 'private_game'",
        that_raises: "ZeroDivisionError",
        that_dies: "TerminatedWorkerError|KilledWorker",
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster() if backend == "dask" else nullcontext(),
    ):
        for game, cause in causes.items():
            (folder := tmp_path / game.__name__).mkdir()
            assert_solved_here(game(folder), folder, cause)
        with warnings.catch_warnings(action="error", category=mfgflow.MfgflowWarning):
            labels(sampler(Family(Quadratic(), Linear()), tmp_path, workers=2))


@pytest.mark.slow
def test_a_cluster_that_lacks_mfgflow_is_told_so_and_keeps_its_workers(tmp_path):
    with local_cluster() as client:
        client.run(exec, "import sys; sys.modules['mfgflow.data.pool'] = None", {})
        before = client.run(os.getpid)
        assert_solved_here(Family(Quadratic(), Linear()), tmp_path, "ModuleNotFoundError")
        assert client.run(os.getpid) == before


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["workers", "client"])
def test_a_cluster_that_is_lost_midway_hangs_no_run(lost, tmp_path):
    started = tmp_path / "started"
    family = in_a_worker(lambda: (started.touch(), time.sleep(600)))

    def take_away():
        while not started.exists():
            time.sleep(0.01)
        client.cluster.scale(0) if lost == "workers" else client.close()

    with local_cluster(waiting=1) as client:
        (thread := threading.Thread(target=take_away, daemon=True)).start()
        assert_solved_here(family, tmp_path, "")
        thread.join()


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_another_backend_of_joblib_is_named(backend, tmp_path):
    with joblib.parallel_config(backend=backend):
        assert_solved_here(Family(Quadratic(), Linear()), tmp_path, "Use loky or dask")


@pytest.mark.slow
def test_an_error_of_the_game_is_raised_as_it_is_without_workers(tmp_path):
    with pytest.warns(mfgflow.MfgflowWarning), pytest.raises(ZeroDivisionError):
        labels(sampler(doing(lambda: 1 / 0), tmp_path, workers=2))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "dask", "threads of dask"])
def test_the_warnings_of_workers_reach_every_run_and_hide_no_later_one(backend, tmp_path):
    def complain():
        warnings.warn("of the game", RuntimeWarning, stacklevel=1)
        warnings.warn("of ours", OutsideTraining, stacklevel=1)

    with nullcontext() if backend == "loky" else local_cluster(processes=backend == "dask"):
        for folder in ("first", "second"):
            with warnings.catch_warnings(record=True, action="always") as caught:
                labels(sampler(doing(complain), tmp_path / folder, workers=2))
                warnings.warn("later", stacklevel=1)
            assert {(str(x.message), x.category) for x in caught} >= {
                ("of the game", RuntimeWarning),
                ("of ours", OutsideTraining),
                ("later", UserWarning),
            }
            assert not [x for x in caught if x.category is mfgflow.MfgflowWarning]


@pytest.mark.slow
@pytest.mark.parametrize("asked", ["auto", -1, 16])
def test_workers_have_one_thread_each_and_a_core_each(asked, tmp_path, monkeypatch):
    def note():
        numbers = torch.get_num_threads(), os.environ["OMP_NUM_THREADS"]
        (tmp_path / f"threads {numbers}").touch()

    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    monkeypatch.setattr(workers, "_WORTH_WORKERS", 0.0)
    before = {*multiprocessing.active_children()}
    torch.set_num_threads(4)
    try:
        with pytest.warns(match="lowered to 2") if asked == 16 else nullcontext():
            labels(sampler(in_a_worker(note), tmp_path / "cache", 1600, workers=asked))
    finally:
        torch.set_num_threads(1)
    assert len({*multiprocessing.active_children()} - before) == 2
    assert [file.name for file in tmp_path.glob("threads*")] == ["threads (1, '1')"]


@pytest.mark.slow
def test_workers_serve_the_next_stream_too(tmp_path):
    family = in_a_worker(lambda: (tmp_path / f"process {os.getpid()}").touch())
    for folder in ("first", "second", "third"):
        labels(sampler(family, tmp_path / folder, workers=2))
    assert 1 <= len([*tmp_path.glob("process*")]) <= 2


OWN_GAME = """
import inspect, os, pathlib, time, warnings
from mfgflow.games import Quadratic

class Own(Quadratic):
    def cost(self, control, mu):
        if any(frame.function == "solve_elsewhere" for frame in inspect.stack(0)):
            pathlib.Path(f"worker {{os.getpid()}}").touch()
            {}
        return super().cost(control, mu)
"""
SCRIPT = """
import mfgflow, own_game
mfgflow.train(own_game.Own(), mfgflow.games.Linear(), data={"workers": 2, "cache_dir": "cache"})
"""
LAUNCHED = ["-m", *SWEEP, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "data.workers=2"]
LAUNCHED += ["model._target_=own_game.Own", "data.cache_dir=cache", "data.check_uniqueness=false"]
needs_two_cores = pytest.mark.skipif(joblib.cpu_count() < 2, reason="One core gets no workers.")


@pytest.mark.slow
@needs_two_cores
def test_a_job_of_the_joblib_launcher_has_processes_and_keeps_its_warnings(tmp_path):
    code = 'warnings.warn(f"from {os.getpid()} in a worker")'
    (tmp_path / "own_game.py").write_text(OWN_GAME.format(code))
    run("train", *LAUNCHED, "data.n_samples=800", cwd=tmp_path)
    (job,) = jobs(tmp_path)
    log, ids = (job / "train.log").read_text(), [x.name[7:] for x in tmp_path.glob("worker *")]
    assert len(ids) == 2 and all(f"from {number} in a worker" in log for number in ids)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize(
    ("command", "number"),
    [
        ([sys.executable, "-c", SCRIPT], signal.SIGTERM),
        ([sys.executable, "-c", SCRIPT], signal.SIGKILL),
        (argv("train", *LAUNCHED), signal.SIGKILL),
    ],
    ids=["a script, terminated", "a script, killed", "a sweep, killed"],
)
def test_no_process_outlives_the_one_that_started_it(command, number, tmp_path):
    (tmp_path / "own_game.py").write_text(OWN_GAME.format("time.sleep(600)"))
    process, children = subprocess.Popen(command, cwd=tmp_path), []
    try:
        wait_for(lambda: any(tmp_path.glob("worker *")), process)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        deadline = time.monotonic() + 100
        while any(map(is_alive, children)) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert len(children) >= 2 and not [*filter(is_alive, children)]
    finally:
        for child in filter(is_alive, children):
            child.kill()
        process.kill()
        process.wait()


@pytest.mark.slow
def test_dear_games_are_kept_in_pieces_through_an_interruption(tmp_path, monkeypatch):
    family, solve = Family(Crowd(n=20, nu=0.3, congestion=0), Linear()), workers.Order.solve

    def once(order, pieces):
        if [*tmp_path.glob("*.safetensors")]:
            raise KeyboardInterrupt
        return solve(order, pieces)

    monkeypatch.setattr(workers.Order, "solve", once)
    with pytest.raises(KeyboardInterrupt):
        labels(sampler(family, tmp_path, 25))
    monkeypatch.undo()
    made = sampler(family, tmp_path, 25)
    kept, last = made.blocks("train", Accurate())
    games = torch.cat([kept.parameters[-1:], last.parameters])
    true = mfgflow.solve(family.game, Linear(), *family.domain.split(games)[:2], times=T)
    u = torch.cat([kept.u.at(T)[:, -1:], last.u.at(T)], 1).permute(1, 2, 0)
    assert made.solved == 4 and (u - true.u).abs().max() < 1e-5


def test_a_piece_that_another_process_has_claimed_is_left_for_last(tmp_path):
    first, second = (sampler(Family(Quadratic(), Linear()), tmp_path) for _ in range(2))
    claim, taken = second.cache.claim, []

    def with_a_rival(key, accepts):
        if not taken:
            taken.append(first.cache.claim(key, accepts))
        taken.append(claim(key, accepts))
        if len(taken) == 4:
            first.cache.release_claims()  # as when that process dies
        return taken[-1]

    second.cache.claim = with_a_rival
    assert labels(second).shape[1] == 640 and taken == [True, False, True, True]


def test_wrong_workers_are_refused():
    family = Family(Quadratic(), Linear())
    for settings, cause in (({"workers": 0}, "whole number"), ({"num_workers": 2}, "data.workers")):
        with pytest.raises(mfgflow.InputError, match=cause):
            DataSettings.of(settings, family)


def test_any_warning_of_a_worker_meets_the_filters_of_the_caller():
    class OutOfRange(UserWarning):
        def __init__(self, name, limit):
            super().__init__(name)
            self.limit = limit

        def __str__(self):
            return f"{self.args[0]} exceeds {self.limit}"

    def complain():
        warnings.warn(OutOfRange("mu", 0.9), stacklevel=1)
        unsendable = OutOfRange("u", 2)
        unsendable.lock = threading.Lock()
        warnings.warn(unsendable, stacklevel=1)
        warnings.warn("old", DeprecationWarning, stacklevel=1)
        warnings.warn("unwanted", PendingDeprecationWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("always", category=DeprecationWarning, module=__name__)
        list(pool.results(pool.Processes(1), iter([complain])))
    assert [(str(x.message), x.category) for x in caught] == [
        ("mu exceeds 0.9", OutOfRange),
        ("u exceeds 2", UserWarning),
        ("old", DeprecationWarning),
    ]


@pytest.mark.parametrize(("last_converged", "elements"), [(False, 3), (True, 500)])
def test_the_mesh_of_a_failed_game_does_not_pad_the_others(last_converged, elements):
    def group(games, count):
        values = torch.rand(2, len(games), count, 4, generator=torch.Generator().manual_seed(count))
        edges = torch.linspace(0, 1, count + 1).double()[None]
        return torch.tensor(games), Paths(edges, values.double())

    groups = [group([3], 500), group([0, 2], 2), group([1], 3)]
    stored = workers._on_one_array(groups, torch.tensor([True, True, True, last_converged]))
    assert stored.values.shape == (2, 4, elements, 4)
    for games, paths in groups[0 if last_converged else 1 :]:
        assert stored[games].at(T) == pytest.approx(paths.at(T), abs=1e-12)
