"""Reference solutions from CVXPY, and the images that the tests restore."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import skimage.data
from numpy.testing import assert_allclose
from support import by_dtype

CAMERA = skimage.data.camera()[100:292:6, 150:342:6] / 255


def least(cost, *constraints):
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    return cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.CLARABEL, **tight)


def variation(z, isotropic=True):
    down = cp.vstack([z[1:] - z[:-1], np.zeros((1, z.shape[1]))])
    across = cp.hstack([z[:, 1:] - z[:, :-1], np.zeros((z.shape[0], 1))])
    both = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")])
    return cp.sum(cp.norm(both, 2 if isotropic else 1, axis=0))


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def reaches(solution, best, dtype=np.float64):
    assert solution.converged, solution
    assert_allclose(solution.value, best, rtol=by_dtype(dtype, 1e-4, 2e-8))
