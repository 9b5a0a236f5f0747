"""Penalties and sets. `g(x)` is the value, and `g.prox(x, step)` the proximal point."""

from . import _combine, _composed, _orthogonal, _variation
from ._base import Penalty, custom, zero
from ._chains import fused_lasso, monotone, tv1d
from ._combine import (
    add_linear,
    add_quadratic,
    along_axis,
    scale,
    separable,
    shift,
)
from ._composed import compose, constraint, polyhedron
from ._conjugates import conjugate, moreau_envelope
from ._denoiser import denoiser
from ._entropy import entropy
from ._entrywise import box, elastic_net, hinge, huber, l1, linf_ball, log_barrier, nonnegative, squared_l2
from ._nonconvex import k_sparse, l0, mcp, scad
from ._norms import group_l1, l2_norm, l21, linf_norm, slope, sparse_group_l1
from ._orthogonal import orthogonal
from ._sets import affine, box_hyperplane, halfspace, hyperplane, l1_ball, l2_ball, second_order_cone, simplex
from ._spectral import neg_log_det, nuclear, psd_cone, rank_k
from ._variation import tv
from ._wavelet import wavelet

# Estimators stored in format 1 look for these in other modules.
vars(_combine).update(Orthogonal=_orthogonal.Orthogonal, _multiply=_orthogonal._multiply)
vars(_composed).update(Variation=_variation.Variation)

__all__ = [
    "Penalty",
    "add_linear",
    "add_quadratic",
    "affine",
    "along_axis",
    "box",
    "box_hyperplane",
    "compose",
    "conjugate",
    "constraint",
    "custom",
    "denoiser",
    "elastic_net",
    "entropy",
    "fused_lasso",
    "group_l1",
    "halfspace",
    "hinge",
    "huber",
    "hyperplane",
    "k_sparse",
    "l0",
    "l1",
    "l1_ball",
    "l21",
    "l2_ball",
    "l2_norm",
    "linf_ball",
    "linf_norm",
    "log_barrier",
    "mcp",
    "monotone",
    "moreau_envelope",
    "neg_log_det",
    "nonnegative",
    "nuclear",
    "orthogonal",
    "polyhedron",
    "psd_cone",
    "rank_k",
    "scad",
    "scale",
    "second_order_cone",
    "separable",
    "shift",
    "simplex",
    "slope",
    "sparse_group_l1",
    "squared_l2",
    "tv",
    "tv1d",
    "wavelet",
    "zero",
]
