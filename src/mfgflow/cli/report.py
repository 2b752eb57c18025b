"""Compare the jobs of a sweep, finished or not: a Markdown page, a CSV table and figures.

examples:
  mfgflow-report sweep=multirun_outputs/my_sweep
  mfgflow-report sweep=multirun_outputs/my_sweep output=my_report
"""

from mfgflow.config.compose import configure
from mfgflow.console import command, log
from mfgflow.errors import InputError


@command()
def main() -> None:
    config = configure("report", __doc__, plain=["sweep"])
    if config["sweep"] is None:
        raise InputError("Name a sweep's folder, as in sweep=multirun_outputs/my_sweep.")
    from mfgflow.analysis.report import write_report
    from mfgflow.analysis.sweep import read_sweep

    sweep = read_sweep(str(config["sweep"]))
    page = write_report(sweep, None if config["output"] is None else str(config["output"]))
    log.info("%s", sweep.summary())
    log.info("Wrote %s", page)


if __name__ == "__main__":
    main()
