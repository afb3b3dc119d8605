"""What peer effects and fixed effects cost at 1M nodes and 10M edges: `python -m benchmarks.peer_effects`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import sdcm_dask as sdcm
from benchmarks.cases import synthetic
from benchmarks.timing import seconds

_GROUPS, _CHANGED = 10_000, 1000


def main() -> None:
    warnings.simplefilter("ignore", sdcm.InputWarning)
    data = synthetic("1M/10M")
    graph, nodes = data.prepare(blocks=1), pd.read_parquet(data.nodes)
    peers = sdcm.PeerEffects().fit(graph)
    print(peers.summary().facts["Peers"])
    what_if = partial(peers.what_if, nodes[data.id][:_CHANGED], features={"x0": 2}, intervals=False)
    models = sdcm.LLGR(), sdcm.PeerEffects(intervals=False), sdcm.PeerEffects()
    plain, *others = seconds(*(partial(model.fit, graph) for model in models), what_if, runs=3)
    print(f"A plain fit of LLGR takes {plain:.2f} s. In plain fits:")
    for name, taken in zip(
        ("PeerEffects with errors", "with marginal effects too", "what_if"), others, strict=True
    ):
        print(f"  {name} {taken / plain:.1f} ({taken:.1f} s)")
    nodes["group"] = np.random.default_rng(0).integers(_GROUPS, size=len(nodes))
    grouped = sdcm.prepare(nodes, data.edges, id=data.id, label=data.label, fixed_effects="group", blocks=1)
    without, absorbed = seconds(*(partial(sdcm.Logit().fit, one) for one in (graph, grouped)))
    print(
        f"Logit takes {without:.2f} s, and {absorbed / without:.2f} times that with {_GROUPS:,} fixed effects."
    )


if __name__ == "__main__":
    main()
