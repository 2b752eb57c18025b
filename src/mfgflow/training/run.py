"""`mfgflow.train`: one run from end to end, for Python and for the command alike."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgflow.errors import InputError, naming, warn_of_idle
from mfgflow.games import Game, TerminalCost
from mfgflow.model.family import Family
from mfgflow.networks.own import NetworkLike, own_module
from mfgflow.operator import Operator, load
from mfgflow.runs.run_folder import AlreadyFinished, RunFolder
from mfgflow.solver import Solver
from mfgflow.solver.equilibrium import as_solver
from mfgflow.training import preflight, recipe, record
from mfgflow.training.plan import Plan, Run
from mfgflow.training.recipe import Finish, Loss, OptimizerLike, SchedulerLike
from mfgflow.training.record import Origin
from mfgflow.training.request import Request

if TYPE_CHECKING:
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

    from mfgflow.training.attempt import Attempt


def train(
    game: Game,
    terminal_cost: TerminalCost,
    *,
    vary: Mapping[str, Sequence[float]] | None = None,
    network: NetworkLike = "auto",
    n_samples: int | None = None,
    data: Mapping[str, Any] | None = None,
    solver: Solver | str | None = None,
    optimizer: OptimizerLike = recipe.ADAM,
    scheduler: "SchedulerLike | None" = recipe.COSINE,
    loss: Loss | None = None,
    finish: Finish | None = recipe.FINISH,
    callbacks: "Callback | Sequence[Callback]" = (),
    logger: "str | Logger | Sequence[str | Logger] | Callable[[Path], Any] | None" = None,
    folder: str | Path | None = None,
    seed: int = 0,
    init: str | Path | Run | None = None,
    check_game: bool = True,
    target: str = "auto",
    planner: bool = False,
    origin: Origin | None = None,
    **trainer: Any,
) -> Run:
    """Solve sampled games, train an operator on them, and test it on unseen ones.

    The defaults are those of `mfgflow-train`.

    Args:
        game: The game, with the values of the constants that do not vary.
        terminal_cost: The form of u(T), with the range of kappa.
        vary: The (low, high) of each constant that is drawn too, by name.
        network: A kind such as "mlp", a `Network` or its class, or a plain module of your own: its
            class, an instance, or an `Own`. An instance is trained in place.
        n_samples: The training and validation games; by default as many as suit the network.
        data: Further keys of the `data` config group, such as `batch_size` or `cache_dir`.
        solver: What makes the labels; `Accurate()` by default.
        optimizer: What builds the optimizer from the weights, or an optimizer.
        scheduler: A `Schedule`, what builds a scheduler from the optimizer, a scheduler, or None.
        loss: A function of the core's outputs and its targets, both (rows, outputs); by default
            the mean squared error.
        finish: The second-order (BFGS) phase, or None.
        callbacks: Lightning callbacks.
        logger: "wandb", "csv", "tensorboard", a Lightning logger, a list of these, or a function
            that makes them from the run's folder.
        folder: The run folder to write, if any. The same call continues an unfinished one.
        seed: The seed of the games, the first weights, the minibatches and dropout.
        init: A run with a folder, or that folder, from whose weights the training starts.
        check_game: Whether to run the checker first.
        target: What to learn: "u", "u_and_mu" or "master_field". "auto" is u, and u_and_mu for a
            family with mixed equilibria.
        planner: Whether to learn the social optimum, and not the equilibrium.
        origin: How a command came to this run. Leave it out.
        **trainer: Any argument of `lightning.Trainer`, and `early_stopping`, `checkpoint_seconds`
            and `threads`. `max_epochs` is 120 by default, or 1,000 with `finish=None`.

    Returns:
        The operator, its metrics, and a row for each epoch.
    """
    return _attempt(**locals()).run()


def rehearse(**arguments: Any) -> Plan:
    """Refuse what `train` would refuse before its work, and write nothing."""
    bound = inspect.signature(train).bind(**arguments)
    bound.apply_defaults()
    return _attempt(**bound.arguments).plan


def _attempt(
    *, game: Any, terminal_cost: Any, vary: Any, n_samples: Any, logger: Any, **given: Any
) -> "Attempt":
    if not isinstance(game, Game) or not isinstance(terminal_cost, TerminalCost):
        raise InputError("Call train(game, terminal_cost) with instances of both.")
    origin, folder, callbacks = given.pop("origin"), given.pop("folder"), given["callbacks"] or ()
    if n_samples is not None and "n_samples" in (given["data"] or ()):
        raise InputError("n_samples is given twice. Leave it out of data.")
    if isinstance(run := given["init"], Run | Operator):
        if not isinstance(run, Run) or run.folder is None:
            raise InputError(
                "init is a folder. To go on from an operator, pass it as network=operator.network."
            )
        given["init"] = run.folder
    defaults = {"max_epochs": 120 if given["finish"] else 1000, "accelerator": "auto"}
    given |= {
        "data": dict(given["data"] or {}) | ({} if n_samples is None else {"n_samples": n_samples}),
        "solver": as_solver(given["solver"]),
        "loss": recipe.as_loss(given["loss"]),
        "callbacks": list(callbacks) if isinstance(callbacks, Sequence) else [callbacks],
        "trainer": defaults | given["trainer"],
    }
    run_folder = None if folder is None else RunFolder(folder)
    family = Family(game, terminal_cost, vary, given.pop("planner"))
    request = Request(family=family, **given | {"data": {"seed": given["seed"], **given["data"]}})
    plan = Plan.of(request, run_folder)
    preflight.check(plan)
    if origin is None:
        chosen = [f"{group}.{key}" for group in ("data", "trainer") for key in given[group]]
        if request.optimizer is not recipe.ADAM:
            chosen += [f"optimizer.{key}" for key in getattr(request.optimizer, "keywords", ())]
        chosen += ["scheduler"] * (request.scheduler not in (None, recipe.COSINE))
        origin = Origin(record.config_of(plan), chosen)
    warn_of_idle(origin.chosen, preflight.unused(plan))
    preflight.warn_of_decay(plan)
    identity = None
    if run_folder is not None:
        identity = record.identity_of(plan, origin.config)
        try:
            run_folder.require_open_for(identity)
        except AlreadyFinished:
            if identity.misses_edits(run_folder.record()):
                _require_operator_fits(run_folder, plan)
            raise
    from mfgflow.training.attempt import Attempt  # Lightning loads only once all this is in order

    return Attempt(plan, origin, run_folder, identity, logger)


def _require_operator_fits(folder: RunFolder, plan: Plan) -> None:
    """The operator of an old run can tell edits to its game that its record misses."""
    is_own = own_module(plan.network) is not None or not plan.network.is_built_in()
    model, network = plan.family.model, copy.deepcopy(plan.network) if is_own else None
    with naming(str(folder.path)):
        load(folder.path, model.plain, model.terminal_cost, network=network)
