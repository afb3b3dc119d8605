"""Every command line of the release test, with its exit status. Each runs once, when it is first needed."""

import os
import time
from types import SimpleNamespace

from tests.helpers import sdcm_here, sdcm_process
from tests.release import tables

# {in} is the folder of inputs and {out} the line's own output. @NAME is the output of the line NAME.
PLAIN = "{in}/nodes.csv {in}/edges.csv --id id --label y --weight w"
LATER = "{in}/later_nodes.csv {in}/later_edges.csv"
AWKWARD = (
    "{in}/awkward.csv {in}/awkward.parquet --id id --label verdict --src one --dst other --weight w "
    "--sample-weight count --features price,b,zone --categorical zone --positive bad --unlabeled open "
    "--unknown add --decimal , --na-values lost --neighbor-hops 1 --splines --blocks 2"
)
CONVEX = "--lam 0.4 --gamma 0.02 --kappa 2 --alpha 0.7 --no-normalize --tol 1e-6 --max-rounds 400"
LATENT = "--classes 3 --coupling 1.5 --e-step paper --cut-edges ignore --restarts 0 --seed 5"
ENDLESS = "fit @prepare --out {in}/resumed --tol 1e-30"
COMMANDS = ("fit", "prepare", "score", "compare", "nightly")

LINES = {
    "version": (0, "--version"),
    "no-command": (2, "refit"),
    "prepare": (0, f"prepare {PLAIN} --out {{out}} --blocks 2"),
    "prepare-awkward": (0, f"prepare {AWKWARD} --seed 3 --out {{out}}"),
    "prepare-warm": (0, f"prepare {PLAIN} --warm-start @fit --out {{out}}"),
    "prepare-no-label": (2, "prepare {in}/nodes.csv {in}/edges.csv --id id --out {out}"),
    "fit": (0, f"fit {PLAIN} --out {{out}}"),
    "fit-awkward": (0, f"fit {AWKWARD} {CONVEX} --seed 3 --out {{out}}"),
    "fit-graph": (0, "fit @prepare --model llgr --normalize --out {out}"),
    "fit-logit": (0, "fit @prepare --model logit --intervals --out {out}"),
    "fit-lcgr": (0, f"fit @prepare-warm --model lcgr {LATENT} --out {{out}}"),
    "fit-latent-class": (0, "fit @prepare-warm --model latent-class --restarts 0 --alpha 1 --out {out}"),
    "fit-auto": (0, f"fit {PLAIN} --lam auto --out {{out}}"),
    "fit-warm": (0, f"fit {PLAIN} --warm-start @fit --out {{out}}"),
    "fit-short": (3, "fit @prepare --max-rounds 1 --out {out}"),
    "fit-wrong-column": (2, f"fit {PLAIN} --features absent --out {{out}}"),
    "fit-wrong-setting": (2, "fit @prepare --model logit --lam 1 --out {out}"),
    "fit-unknown-ends": (
        2,
        "fit {in}/nodes.csv {in}/later_edges.csv --id id --label y --unknown error --out {out}",
    ),
    "fit-stopped": (130, f"{ENDLESS} --max-rounds 1000000"),
    "fit-resume-other": (2, f"{ENDLESS} --max-rounds 60 --resume --lam 7"),
    "fit-resume": (3, f"{ENDLESS} --max-rounds 60 --resume"),
    "fit-workers": (0, f"fit {PLAIN} --workers 1 --memory-limit 2GB --out {{out}}"),
    "score": (0, f"score @fit {LATER} --out {{out}}"),
    "score-no-model": (2, f"score {{in}}/absent {LATER} --out {{out}}"),
    "compare": (3, f"compare {AWKWARD} {CONVEX} {LATENT} --max-rounds 2 --folds 2 --repeats 2"),
    "nightly": (0, "nightly {in}/good.toml"),
    "nightly-gate": (4, "nightly {in}/strict.toml"),
    "nightly-wrong-key": (2, "nightly {in}/wrong.toml"),
    "compare-graph": (0, "compare @prepare-warm --normalize --classes 1 --restarts 0 --folds 2"),
}
for _command in ("", *COMMANDS):
    LINES[f"{_command or 'sdcm'}-h"] = (0, f"{_command} -h")
    LINES[f"{_command or 'sdcm'}-help"] = (0, f"{_command} --help")
for _command, _line in {
    "fit": "fit @prepare-warm --out {out}",
    "prepare": f"prepare {PLAIN} --out {{out}}",
    "score": f"score @fit {LATER} --out {{out}}",
    "compare": "compare @prepare-warm --classes 1 --restarts 0 --folds 2 --tol 0.01",
}.items():
    LINES[f"{_command}-scheduler"] = (0, f"{_line} --scheduler {{scheduler}}")
    LINES[f"{_command}-two-clusters"] = (2, f"{_line} --scheduler {{scheduler}} --workers 1")
    LINES[f"{_command}-little-memory"] = (2, f"{_line} --memory-limit 10MB")

AFTER = {"fit-resume-other": "fit-stopped", "fit-resume": "fit-resume-other"}

CONFIG = """
out = "{out}"
[accounts]
table = "nodes.csv"
id = "id"
label = "y"
[links.device]
table = "devices.csv"
ignore = ["unknown"]
[links.card]
table = "cards.csv"
weight = 2.0
cap = 5
[model]
lam = 0.2
[review]
size = 8
reasons = 2
[gate]
folds = 2
{gate}
"""


class Runs:
    """`runs[name]` has the line's `status`, `stdout`, `out`, and the number of `tasks` that the cluster got."""

    def __init__(self, folder, cluster):
        self.folder, self.cluster, self.done = folder, cluster, {}
        for name in ("nodes", "edges", "later_nodes", "later_edges", "devices", "cards"):
            getattr(tables, name.upper()).to_csv(folder / f"{name}.csv", index=False)
        tables.write_awkward(folder)
        for name, gate in {"good": "", "strict": "min_roc_auc = 0.999", "wrong": "no_such_key = 1"}.items():
            (folder / f"{name}.toml").write_text(CONFIG.format(out=name, gate=gate))

    def __getitem__(self, name):
        if name not in self.done:
            if name in AFTER:
                self[AFTER[name]]
            self.done[name] = self._run(name)
        return self.done[name]

    def _run(self, name):
        out = self.folder / name
        places = {"in": self.folder, "out": out, "scheduler": self.cluster.scheduler_address}
        words = [self[w[1:]].out if w[0] == "@" else w.format(**places) for w in LINES[name][1].split()]
        before = self.cluster.scheduler.n_tasks
        if name == "fit-stopped":
            status, stdout = _stop_midway(words, self.folder / "resumed.partial"), ""
        else:
            run = sdcm_here(*words)
            status, stdout = run.exit_code, run.stdout
        return SimpleNamespace(
            status=status, stdout=stdout, out=out, tasks=self.cluster.scheduler.n_tasks - before
        )


def _stop_midway(words, partial):
    """Send SIGTERM to a real process once it has written several checkpoints, whatever their files are called."""
    with sdcm_process(*words, env=os.environ | {"DASK_SDCM__CHECKPOINT_SECONDS": "0"}) as process:
        try:
            seen, deadline = set(), time.monotonic() + 300
            while len(seen) < 15 and process.poll() is None and time.monotonic() < deadline:
                seen.add(_last_change(partial))
                time.sleep(0.02)
            process.terminate()
            process.communicate(timeout=60)
        finally:
            process.kill()
    return process.returncode


def _last_change(folder):
    try:
        return max((path.stat().st_mtime_ns for path in folder.rglob("*")), default=None)
    except FileNotFoundError:
        return None
