"""The nightly job: claim the output folder, play one night, and publish it if it passed."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from sdcm_dask.errors import InputError
from sdcm_dask.nightly import runs
from sdcm_dask.nightly.config import advising_config_keys, read_config
from sdcm_dask.nightly.inputs import night_moment
from sdcm_dask.nightly.night import Night
from sdcm_dask.results.result import REPORT
from sdcm_dask.runtime import files
from sdcm_dask.runtime.cluster import cluster
from sdcm_dask.tables.time.clock import Moment
from sdcm_dask.wording import option

_A_SECOND = 1 / 86_400


@dataclass(frozen=True)
class NightlyResult:
    """How a run of the nightly job ended.

    Attributes
    ----------
    path
        The run's folder.
    reasons
        Why the gate failed. There are none if it passed.
    passed
        Whether it passed the gate. It is then published, unless it is a backfill.
    backfill
        Whether it is as of an earlier date than the run in `latest`, which then stays where it is.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(classes=1, nodes=200, groups=4, edges=600)
    >>> accounts = {"table": data.nodes, "id": "id", "label": "label"}
    >>> night = sdcm.run_nightly({"out": "nightly", "accounts": accounts, "edges": {"table": data.edges}})
    >>> night.passed, night.reasons
    (True, ())
    """

    path: str
    reasons: tuple[str, ...]
    backfill: bool = False

    @property
    def passed(self) -> bool:
        """Whether the run passed the gate."""
        return not self.reasons

    def __str__(self) -> str:
        if self.passed:
            fate = "`latest` stays at a later date" if self.backfill else "the run is published"
            return (
                f"The gate passed, and {fate}. The report is {self.path}/{REPORT}\n"
                f"The review list is {self.path}/review.csv"
            )
        lines = ["  - " + reason.replace("\n", "\n    ") for reason in self.reasons]
        record = f"The report is {self.path}/{REPORT}\nThe record is {self.path}/{runs.RECORD}"
        return "\n".join(["The gate failed, so `latest` is unchanged:", *lines, record])


def run_nightly(
    config: files.PathLike | Mapping[str, object],
    *,
    as_of: Moment | float | None = None,
    accept: Sequence[str] = (),
) -> NightlyResult:
    """Run the nightly job, on the cluster that the config names or else on the current Dask client.

    Parameters
    ----------
    config
        The path of a TOML file, or a dict of the same shape, in which a table may be a frame.
    as_of
        A date or a time, in UTC: no later account, link or label exists. It needs times in the config.
        By default it is now. It is a number if the times are plain numbers.
    accept
        Keys of `[gate]`, such as "max_growth", whose checks this one run passes whatever they find. The record has what
        they found.

    Returns
    -------
    NightlyResult
        How the run ended. A table that is missing, damaged or refused is among its `reasons`.

    Raises
    ------
    InputError
        If no run could start: the config is wrong, its cluster does not answer, or another run is going.

    Examples
    --------
    >>> import sdcm_dask as sdcm
    >>> data = sdcm.datasets.planted_classes(classes=1, nodes=200, groups=4, edges=600)
    >>> accounts = {"table": data.nodes, "id": "id", "label": "label"}
    >>> night = sdcm.run_nightly({"out": "nightly", "accounts": accounts, "edges": {"table": data.edges}})
    >>> print(night)
    The gate passed, and the run is published. The report is .../report.html
    The review list is .../review.csv
    """
    settings, (clock, moment) = read_config(config), night_moment(as_of, option("as_of"))
    accept = [accept] if isinstance(accept, str) else list(accept)
    settings.gate.accepting(accept)  # Refuses an unknown key before a run starts.
    if as_of is not None and not settings.times:
        raise InputError(
            f"{option('as_of')} needs to know when things happened. Set `created` and `label_time` in [accounts], and "
            "`time` in each [links.KIND]."
        )
    with runs.claimed(settings.out):
        last = runs.latest_run(settings.out)
        backfill = as_of is not None and last is not None and _as_of(last) > moment + _A_SECOND
        if backfill:
            earlier = [run for run in runs.kept_runs(settings.out) if _as_of(run) <= moment + _A_SECOND]
            last = max((run for run in earlier if run.record["status"] == "passed"), key=_as_of, default=None)
        with ExitStack() as stack:
            with advising_config_keys([]):
                stack.enter_context(cluster(**settings.cluster))
            runs.prune(settings.out, settings.keep)  # What a killed run left may fill the disk.
            run = runs.start_run(settings.out)
            run.record["backfill"] = backfill
            reasons = Night(settings, run, last, clock, moment, accept).play()
        if not reasons and not backfill:
            runs.point_latest(settings.out, run)
        runs.prune(settings.out, settings.keep)
    return NightlyResult(run.path, tuple(reasons), backfill)


def _as_of(run: runs.Run) -> float:
    """A run without times saw the tables as they were when it started."""
    return night_moment(run.record.get("as_of") or run.record["started"], "as_of")[1]
