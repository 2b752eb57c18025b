"""The function that Hydra runs. Launchers import it by name, so it cannot live in a command."""

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mfgflow.cli.arguments import make_importable, resolve
from mfgflow.cli.collector import avoid_full_collections
from mfgflow.cli.console import exit_if_explained, set_up_output
from mfgflow.cli.sweeps import run_in_sweep
from mfgflow.files.run_folder import RunFolder


def task(config: DictConfig) -> float | None:
    avoid_full_collections()  # a launcher's worker has run no command
    from mfgflow.cli.job import run_job

    hydra = HydraConfig.get()
    set_up_output()
    own_configs = [
        source.path for source in hydra.runtime.config_sources if source.schema == "file"
    ]
    make_importable(hydra.runtime.cwd, *own_configs)
    if hydra.mode == RunMode.MULTIRUN:
        return run_in_sweep(resolve(config), hydra)
    try:
        return run_job(resolve(config), RunFolder(hydra.runtime.output_dir)).get("val/loss")
    except Exception as error:
        exit_if_explained(error)  # here, since Hydra would add a line of its own
        raise
