"""The stages of a fit that every method shares: tuning, the start, the optimum and checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from sdcm_dask.fitting.solve import solve_spec
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.fitting.training_data import Training
from sdcm_dask.fitting.tuning.penalties import Tuning
from sdcm_dask.fitting.tuning.settings import tune
from sdcm_dask.fitting.warm_start import starting_fit
from sdcm_dask.graph.sizing import state_bytes
from sdcm_dask.manifest import MODEL_NAMES
from sdcm_dask.results.result import Result
from sdcm_dask.runtime import files
from sdcm_dask.runtime.progress import Progress, log
from sdcm_dask.solvers.checkpoints import Checkpoints
from sdcm_dask.solvers.fitted import Fitted
from sdcm_dask.wording import counted, option


def tune_once(spec: Spec, training: Training, checkpoints: Checkpoints | None) -> Tuning:
    """What was chosen is kept with the checkpoints, so that a fit that resumes does not choose again."""
    notes = checkpoints.notes if checkpoints else {}
    if "auto" in (spec.lam, spec.classes) and "tuning" not in notes:
        notes["tuning"] = msgspec.to_builtins(tune(spec, training))
    return msgspec.convert(notes.get("tuning", {}), Tuning)


def find_start(
    spec: Spec, tuned: Spec, training: Training, earlier: Result | None, scratch: str
) -> Fitted | None:
    if earlier and spec.classes == "auto" and len(earlier.shares) != tuned.class_count:
        log.info("The warm start has another number of classes than was chosen, so the fit starts afresh.")
        return None
    return starting_fit(training, earlier, tuned, scratch) if earlier else None


def find_optimum(
    spec: Spec, training: Training, start: Fitted | None, checkpoints: Checkpoints | None = None
) -> Fitted:
    """With a notice if the solver stopped early."""
    with Progress(f"Fitting {MODEL_NAMES[spec.model]}") as progress:
        fitted = solve_spec(spec, training, start, progress, checkpoints)
    if fitted.converged or fitted.unbounded:
        return fitted
    rounds = counted(int(fitted.history[-1]["round"]), "round")
    notice = f"It stopped after {rounds}. Raise {option('max_rounds')}, or {option('tol')}."
    return fitted._replace(notices=(notice, *fitted.notices))


@contextmanager
def open_checkpoints(
    spec: Spec, training: Training, folder: files.PathLike | None, scratch: str
) -> Iterator[Checkpoints | None]:
    """A fit on a cluster always has checkpoints, so that a lost worker does not make it start again."""
    if folder is None and training.tasks.client is None:
        yield None
        return
    settings = {
        name: value for name, value in spec.settings.items() if name not in ("max_rounds", "intervals")
    }
    data = {"graph": training.store.fingerprint, "hidden labels": training.hidden_digest}
    place = f"{scratch}/checkpoints" if folder is None else files.resolve(folder)
    signature = {**data, "model": spec.model, **settings}
    checkpoints = Checkpoints(training.tasks, place, signature, state_bytes(training.store))
    yield checkpoints
    checkpoints.clear()
