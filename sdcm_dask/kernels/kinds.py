"""A block's edges by kind, from which any weights of the kinds can be mixed, and derivatives in them taken."""

from typing import NamedTuple

import numpy as np

from sdcm_dask.kernels.jit import kernel
from sdcm_dask.kernels.problem import Edges
from sdcm_dask.kernels.sparse import Sparse

Array = np.ndarray


class KindEdges(NamedTuple):
    """`edges` with every kind at weight 1, and the kind of each entry. With one kind those arrays are empty.

    In a sample of a graph, `outside` has each kind's weight of edges from each node to nodes that were left out.
    Their offsets count as 0. Otherwise it has no rows.
    """

    edges: Edges
    inner_kinds: Array
    cut_kinds: Array
    outside: Array

    def mixed(self, weights: Array) -> Edges:
        if len(weights) == 1:
            return self.edges
        factors, edges = weights.astype(np.float32), self.edges
        return edges.reweighted(
            edges.inner.times(factors[self.inner_kinds]), edges.cut.times(factors[self.cut_kinds])
        )

    def leaving(self, weights: Array) -> Array | float:
        """Each node's weight of edges that leave the sample. They pull its offset to 0, as gamma does."""
        return weights @ self.outside if len(self.outside) else 0.0

    def laplacian_forms(self, u: Array, b: Array, halo: Array, kinds: int) -> Array:
        """This block's rows of u' L_k b, for the Laplacian L_k of each kind. `halo` is that of b."""
        forms = self.outside @ (u * b) if len(self.outside) else np.zeros(kinds)
        scale = self.edges.scale.astype(np.float64)
        _add_forms(self.edges.inner, self.inner_kinds, u * scale, b, b, scale, forms)
        _add_forms(self.edges.cut, self.cut_kinds, u, b, halo, np.empty(0), forms)
        return forms


@kernel
def _add_forms(
    rows: Sparse, kinds: Array, u: Array, b: Array, far: Array, far_scale: Array, forms: Array
) -> None:
    indptr, indices, weights = rows
    for i in range(len(u)):
        for end in range(indptr[i], indptr[i + 1]):
            j = indices[end]
            weight = (weights[end] if len(weights) else 1.0) * (far_scale[j] if len(far_scale) else 1.0)
            forms[kinds[end] if len(kinds) else 0] += u[i] * weight * (b[i] - far[j])
