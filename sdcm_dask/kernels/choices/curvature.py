"""The curvature of the loss of choices in the coefficients: exactly, or with each node's offsets adjusting."""

import numpy as np

from sdcm_dask.kernels.choices import passes

Array = np.ndarray

_TILE_CELLS = 1 << 17  # Of a piece of the design that stays in the cache.


def on_terms(features: Array, diagonal: Array, vector: Array) -> Array:
    """The sum over rows of x x' (Kronecker) (diag(diagonal) - vector vector'), in the order of W."""
    terms, width = features.shape[1], diagonal.shape[1]
    total, own = np.zeros((terms * width,) * 2), np.zeros((terms, terms * width))
    step = max(_TILE_CELLS // max(terms * width, 1), 256)
    for first in range(0, len(features) if terms else 0, step):
        run = slice(first, first + step)
        x = np.ascontiguousarray(features[run].T, np.float64)
        rooted = (x[:, None] * np.ascontiguousarray(vector[run].T)).reshape(terms * width, -1)
        total -= rooted @ rooted.T
        own += x @ (x[:, None] * np.ascontiguousarray(diagonal[run].T)).reshape(terms * width, -1).T
    alternative = np.arange(width)
    total.reshape(terms, width, terms, width)[:, alternative, :, alternative] += own.reshape(
        terms, terms, width
    ).T
    return total


def of_situations(features: Array, expected: Array) -> Array:
    """`on_terms`, for situations with these expected counts."""
    return on_terms(
        features, expected, expected / np.sqrt(np.maximum(passes.row_sums(expected), 1e-300))[:, None]
    )


def on_attributes(attributes: Array, probability: Array, expected: Array) -> tuple[Array, Array]:
    """How each attribute's coefficient moves the slopes, and the curvature among those coefficients."""
    (centred, moved) = np.empty((2, *attributes.shape))
    shape = (len(attributes), probability.size)
    for k, attribute in enumerate(attributes):
        passes.centre(attribute, probability, expected, centred[k], moved[k])
    return moved, centred.reshape(shape) @ moved.reshape(shape).T


def joined(terms: Array, features: Array, moved: Array, attributes: Array) -> Array:
    """The whole matrix, from the parts on W and on beta, and from how beta moves the slopes of rows with `features`."""
    between = np.array([(features.T @ one).ravel() for one in moved]).reshape(len(moved), len(terms))
    return np.block([[terms, between.T], [between, attributes]])


def exact(features: Array, attributes: Array, probability: Array, expected: Array) -> Array:
    """The Hessian with the offsets held. Tiles have the situations last, so that NumPy's loops are long."""
    terms, width = features.shape[1], probability.shape[1]
    step = max(_TILE_CELLS // (max(len(attributes), 4) * width), 256)
    on_w, between = np.zeros((terms * width,) * 2), np.zeros((len(attributes) * width, terms))
    among = np.zeros((len(attributes),) * 2)
    for first in range(0, len(features), step):
        tile = slice(first, first + step)
        on_w += of_situations(features[tile], expected[tile])
        if len(attributes):
            centred, moved = _centred_by_alternative(attributes[:, tile], probability[tile], expected[tile])
            between += moved.reshape(len(between), -1) @ features[tile]
            among += centred.reshape(len(among), -1) @ moved.reshape(len(among), -1).T
    between = between.reshape(len(among), width, terms).transpose(0, 2, 1).reshape(len(among), len(on_w))
    return np.block([[on_w, between.T], [between, among]])


def _centred_by_alternative(attributes: Array, probability: Array, expected: Array) -> tuple[Array, Array]:
    """What `passes.centre` writes, as attributes by alternatives by situations."""
    centred = np.ascontiguousarray(attributes.transpose(0, 2, 1), np.float64)
    centred -= np.einsum("kjs,js->ks", centred, np.ascontiguousarray(probability.T))[:, None]
    return centred, centred * np.ascontiguousarray(expected.T)


def gauge(curvature: Array, terms: int, width: int) -> Array:
    """Adding one number to a term's coefficients changes no probability. This holds their sum in a Newton step."""
    matrix = np.zeros_like(curvature)
    sizes = curvature.diagonal()[: terms * width].reshape(terms, width).mean(1)
    matrix[: terms * width, : terms * width] = np.kron(np.diag(sizes), np.full((width, width), 1 / width))
    return matrix
