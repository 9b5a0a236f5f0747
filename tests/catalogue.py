"""Every operator, with an independent statement of what it is. Listing one here tests it."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.scipy.fft
import numpy as np
import scipy.fft

from rwapg_jax import prox

rng = np.random.default_rng(1)
N = 6
WEIGHTS, NORMAL, CENTER = np.array([0, 0.3, 1, 2, 0.5, 0.1]), rng.normal(size=N), rng.normal(size=N)
ROWS = rng.normal(size=(2, N))
LABELS = np.array([7, -1, 7, 30, 7, -1])
GROUPS = [np.flatnonzero(LABELS == label) for label in (-1, 7, 30)]
SORTED = np.array([2, 1.5, 1.5, 1, 0.2, 0])
DCT = scipy.fft.dct(np.eye(N), norm="ortho", axis=0)


class Entry(NamedTuple):
    """`build(p)` has a parameter p. `model(z, p)` is CVXPY's cost, or its constraints, or both. For a
    non-convex entry it is NumPy's value, and `candidates(x, step)` holds a global minimiser."""

    build: Callable
    model: Callable
    shape: tuple = (N,)
    candidates: Any = None
    dual: Any = None  # the conjugate, where the catalogue has it by another route


def group_norm(z, weights):
    return sum(w * cp.norm(z[group]) for w, group in zip(weights, GROUPS, strict=True))


def sorted_norm(z, p):
    drops = p * (SORTED - np.r_[SORTED[1:], 0])
    return sum(drop * cp.sum_largest(cp.abs(z), k + 1) for k, drop in enumerate(drops) if drop)


def integral(slope):
    """A folded penalty, as the integral of its published derivative."""
    grid = np.linspace(0, 20, 400_001)

    def value(z, p):
        heights = np.r_[0, np.cumsum(slope((grid[1:] + grid[:-1]) / 2, p) * np.diff(grid))]
        return np.interp(np.abs(z), grid, heights).sum(axis=-1)

    return value


def grid_search(x, step):
    """The entries are independent, so it is enough to vary one at a time."""
    return np.r_[np.linspace(-12, 12, 4801), 0, x]


def supports(x, step):
    return [x * np.isin(np.arange(N), kept) for kept in itertools.combinations(range(N), 2)]


def truncations(x, step):
    U, s, Vh = np.linalg.svd(x, full_matrices=False)
    return [U[:, kept] * s[kept] @ Vh[kept] for kept in map(list, itertools.combinations(range(len(s)), 2))]


def dct(x):
    return jax.scipy.fft.dct(x, norm="ortho")


CATALOGUE = {
    "zero": Entry(lambda p: prox.zero(), lambda z, p: 0 * cp.sum(z)),
    "l1": Entry(
        lambda p: prox.l1(p * WEIGHTS),
        lambda z, p: p * WEIGHTS @ cp.abs(z),
        dual=lambda p: prox.linf_ball(p * WEIGHTS),
    ),
    "l1 non-negative": Entry(lambda p: prox.l1(p, nonnegative=True), lambda z, p: (p * cp.sum(z), [z >= 0])),
    "squared_l2": Entry(
        prox.squared_l2, lambda z, p: p / 2 * cp.sum_squares(z), dual=lambda p: prox.squared_l2(1 / p)
    ),
    "elastic_net": Entry(
        lambda p: prox.elastic_net(p, 2 * p), lambda z, p: p * (cp.norm1(z) + cp.sum_squares(z))
    ),
    "l2_norm": Entry(prox.l2_norm, lambda z, p: p * cp.norm(z), dual=prox.l2_ball),
    "linf_norm": Entry(prox.linf_norm, lambda z, p: p * cp.norm_inf(z), dual=prox.l1_ball),
    "group_l1": Entry(
        lambda p: prox.group_l1(p * WEIGHTS[:3], LABELS), lambda z, p: group_norm(z, p * WEIGHTS[:3])
    ),
    "sparse_group_l1": Entry(
        lambda p: prox.sparse_group_l1(p / 2, p, LABELS),
        lambda z, p: p / 2 * cp.norm1(z) + group_norm(z, [p] * 3),
    ),
    "l21": Entry(prox.l21, lambda z, p: p * cp.sum(cp.norm(z, axis=1)), (4, 2)),
    "nuclear": Entry(prox.nuclear, lambda z, p: p * cp.normNuc(z), (4, 3)),
    "nuclear wide": Entry(prox.nuclear, lambda z, p: p * cp.normNuc(z), (2, 4)),
    "tv1d": Entry(prox.tv1d, lambda z, p: p * cp.tv(z), (12,)),
    "fused_lasso": Entry(
        lambda p: prox.fused_lasso(p / 2, p), lambda z, p: p / 2 * cp.norm1(z) + p * cp.tv(z), (12,)
    ),
    "slope": Entry(lambda p: prox.slope(p * SORTED), sorted_norm),
    "huber": Entry(lambda p: prox.huber(p, p), lambda z, p: p / 2 * cp.sum(cp.huber(z, p))),
    "hinge": Entry(prox.hinge, lambda z, p: p * cp.sum(cp.pos(1 - z))),
    "log_barrier": Entry(prox.log_barrier, lambda z, p: -p * cp.sum(cp.log(z))),
    "entropy": Entry(prox.entropy, lambda z, p: -p * cp.sum(cp.entr(z))),
    "neg_log_det": Entry(prox.neg_log_det, lambda z, p: (-p * cp.log_det(z), [z == z.T]), (3, 3)),
    "mcp": Entry(
        lambda p: prox.mcp(p, 2), integral(lambda t, p: np.maximum(p - t / 2, 0)), candidates=grid_search
    ),
    "scad": Entry(
        prox.scad, integral(lambda t, p: np.clip((3.7 * p - t) / 2.7, 0, p)), candidates=grid_search
    ),
    "l0": Entry(prox.l0, lambda z, p: p * np.count_nonzero(z, axis=-1), candidates=grid_search),
    "nonnegative": Entry(
        lambda p: prox.nonnegative(), lambda z, p: [z >= 0], dual=lambda p: prox.box(-np.inf, 0)
    ),
    "box": Entry(
        lambda p: prox.box(-p, np.r_[np.inf, WEIGHTS[1:]]), lambda z, p: [z >= -p, z[1:] <= WEIGHTS[1:]]
    ),
    "simplex": Entry(prox.simplex, lambda z, p: [z >= 0, cp.sum(z) == p]),
    "l1_ball": Entry(prox.l1_ball, lambda z, p: [cp.norm1(z) <= p], dual=prox.linf_norm),
    "l2_ball": Entry(prox.l2_ball, lambda z, p: [cp.norm(z) <= p], dual=prox.l2_norm),
    "linf_ball": Entry(prox.linf_ball, lambda z, p: [cp.abs(z) <= p], dual=prox.l1),
    "halfspace": Entry(lambda p: prox.halfspace(NORMAL + p, -p), lambda z, p: [(NORMAL + p) @ z <= -p]),
    "hyperplane": Entry(lambda p: prox.hyperplane(NORMAL + p, p), lambda z, p: [(NORMAL + p) @ z == p]),
    "affine": Entry(
        lambda p: prox.affine((ROWS + p)[np.array([0, 1, 0])], p * np.ones(3)),
        lambda z, p: [(ROWS + p) @ z == p],
    ),
    "box_hyperplane": Entry(
        lambda p: prox.box_hyperplane(0, p, np.r_[0, NORMAL[1:]], p / 9),
        lambda z, p: [z >= 0, z <= p, NORMAL[1:] @ z[1:] == p / 9],
    ),
    "second_order_cone": Entry(
        lambda p: prox.second_order_cone(), lambda z, p: [cp.norm(z[:-1]) <= z[-1]], (3,)
    ),
    "psd_cone": Entry(lambda p: prox.psd_cone(), lambda z, p: [z >> 0, z == z.T], (3, 3)),
    "monotone": Entry(lambda p: prox.monotone(), lambda z, p: [cp.diff(z) >= 0], (12,)),
    "k_sparse": Entry(lambda p: prox.k_sparse(2), lambda z, p: 0, candidates=supports),
    "rank_k": Entry(lambda p: prox.rank_k(2), lambda z, p: 0, (4, 3), truncations),
    "along_axis": Entry(
        lambda p: prox.along_axis(prox.simplex(p), 0), lambda z, p: [z >= 0, cp.sum(z, axis=0) == p], (3, 2)
    ),
    "scale": Entry(lambda p: prox.scale(prox.l2_norm(), p), lambda z, p: p * cp.norm(z)),
    "shift": Entry(
        lambda p: prox.shift(prox.box(0, 0.3), p * CENTER),
        lambda z, p: [z >= p * CENTER, z <= p * CENTER + 0.3],
    ),
    "add_linear": Entry(
        lambda p: prox.add_linear(prox.l1(), p * NORMAL), lambda z, p: cp.norm1(z) + p * NORMAL @ z
    ),
    "add_quadratic": Entry(
        lambda p: prox.add_quadratic(prox.l1(), p, CENTER),
        lambda z, p: cp.norm1(z) + p / 2 * cp.sum_squares(z - CENTER),
    ),
    "orthogonal": Entry(lambda p: prox.orthogonal(prox.l1(p), dct), lambda z, p: p * cp.norm1(DCT @ z)),
    "wavelet": Entry(
        lambda p: prox.wavelet(prox.l1(p), levels=1),
        lambda z, p: p * cp.norm1(z[::2] - z[1::2]) / 2**0.5,
        (12,),
    ),
    "orthogonal matrix": Entry(
        lambda p: prox.orthogonal(prox.nonnegative(), DCT), lambda z, p: [DCT @ z >= 0]
    ),
    "conjugate": Entry(lambda p: prox.conjugate(prox.simplex(p)), lambda z, p: p * cp.max(z)),
    "elastic_net non-negative": Entry(
        lambda p: prox.elastic_net(p, 2 * p, nonnegative=True),
        lambda z, p: (p * (cp.sum(z) + cp.sum_squares(z)), [z >= 0]),
    ),
    "group_l1 non-negative": Entry(
        lambda p: prox.group_l1(p, LABELS, nonnegative=True), lambda z, p: (group_norm(z, [p] * 3), [z >= 0])
    ),
    "l1 + box": Entry(
        lambda p: prox.l1(p) + prox.box(0.1, 2 * p), lambda z, p: (p * cp.norm1(z), [z >= 0.1, z <= 2 * p])
    ),
    "l1 + l2_norm + squared_l2": Entry(
        lambda p: prox.l2_norm(p) + prox.l1(p * WEIGHTS) + prox.squared_l2(p),
        lambda z, p: p * (WEIGHTS @ cp.abs(z) + cp.norm(z) + cp.sum_squares(z) / 2),
    ),
    "nonnegative + l2_ball": Entry(
        lambda p: prox.l2_ball(p) + prox.nonnegative(), lambda z, p: [z >= 0, cp.norm(z) <= p]
    ),
    "tv1d + box": Entry(
        lambda p: prox.box(-p, 0.2) + prox.tv1d(p), lambda z, p: (p * cp.tv(z), [z >= -p, z <= 0.2]), (12,)
    ),
    "custom": Entry(
        lambda p: prox.custom(lambda x, t: x - t * p, lambda x: p * x.sum()), lambda z, p: p * cp.sum(z)
    ),
}
