"""A new node's offset: it and its shared values minimise the penalty, while all other nodes keep theirs."""

from typing import Any

import numpy as np

from sdcm_dask.columns.loaded_graph import LoadedGraph
from sdcm_dask.fitting.spec import Spec
from sdcm_dask.serving.new_links import NewLinks
from sdcm_dask.solvers.problems import kind_weights

Array = np.ndarray


class OffsetSolver:
    def __init__(self, network: LoadedGraph, spec: Spec, offsets: Array) -> None:
        self.network, self.spec, self.offsets, store = network, spec, offsets, network.store
        self.factors = spec.penalty.lam * kind_weights(store, spec.kind_weights)
        if spec.normalize:
            self.factors /= [kind.mean_weight for kind in store.kinds] or store.mean_weight
        self.crowds = {value: self._sums(network.members(value), np.empty(0)) for value in network.crowds}

    def pulls(self, new: NewLinks) -> Array:
        """Each kind's part in the offset. They add up to it."""
        network, (targets, kinds, weights) = self.network, new.edges
        if not len(targets):
            return np.zeros(len(self.factors))
        through_value = np.array([name is not None for name in new.names])
        shared = network.rows.is_value[targets]
        _, firsts = np.unique(network.component[targets], return_index=True)
        size = network.component_size[targets[firsts]].sum() + 1 + (through_value & ~shared).sum()
        gamma = self.spec.gamma + self.spec.kappa / size
        # For each edge: its part of the pull, and of the diagonal, once the value's own offset is eliminated.
        pulled = np.empty(len(targets))
        held = np.empty(len(targets))
        own = self._scale(len(targets))
        for k, (target, factor) in enumerate(
            zip(targets.tolist(), self.factors[kinds] * weights, strict=True)
        ):
            others = network.members(target) if shared[k] else targets[k : k + 1]
            total, moment = self.crowds.get(target) or self._sums(others, targets)
            if not through_value[k]:
                pulled[k], held[k] = factor * own * moment, factor * own * total
                continue
            factor *= self._scale(len(others) + 1)
            passed_on = factor * own / max(factor * (total + own) + gamma, 1e-300)
            pulled[k], held[k] = passed_on * factor * moment, factor * own * (1 - passed_on)
        return np.bincount(kinds, pulled, len(self.factors)) / max(held.sum() + gamma, 1e-300)

    def _scale(self, degree: Any) -> Any:
        return degree ** (-0.5 if self.spec.normalize else 0.0)

    def _sums(self, nodes: Array, targets: Array) -> tuple[float, float]:
        """Of the nodes' scales, and of those times their offsets. Each of the sorted `targets` has one more edge."""
        added = targets.searchsorted(nodes, "right") - targets.searchsorted(nodes)
        scales = self._scale(self.network.degree[nodes] + added)
        return float(scales.sum()), float((scales * self.offsets[nodes]).sum())
