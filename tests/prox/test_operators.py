"""One set of checks over the whole catalogue, then the corners."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CATALOGUE, grid_search
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.isotonic import isotonic_regression

from rwapg_jax import prox

ITERATIVE = ("compose", "polyhedron", "tv")  # test_composite.py has these.
P, LANES = 0.7, 8
STEPS = np.array([0.05, 0.3, 0.3, 1.0, 1.0, 2.3, 4.0, 0.6])
everything = pytest.mark.parametrize("name", CATALOGUE)
convex = pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if not entry.candidates])


def points(name, seed=0):
    return 1.5 * np.random.default_rng(seed).normal(size=(LANES, *CATALOGUE[name].shape))


@functools.cache
def batched(name):
    """The prox and its value for a batch of x, with the penalty passed through `jit` as a pytree."""

    def one(g, x, step):
        z = g.prox(x, step)
        return z, g(z)

    return functools.partial(jax.jit(jax.vmap(one, (None, 0, 0))), CATALOGUE[name].build(P))


OWN_MODEL = {"constraint"}  # in test_own_model.py


def test_every_public_operator_is_listed():
    assert set(prox.__all__) - set(CATALOGUE) == {
        "Penalty",
        "separable",
        "moreau_envelope",
        "denoiser",  # It is no prox, and tests/_derivatives has it.
        *ITERATIVE,
        *OWN_MODEL,
    }


@convex
def test_against_cvxpy(name):
    entry, xs = CATALOGUE[name], points(name)
    z = cp.Variable(entry.shape)
    model = entry.model(z, P)
    cost, constraints = (
        model if isinstance(model, tuple) else (0, model) if isinstance(model, list) else (model, [])
    )
    assert entry.build(P).convex
    for x, step, ours, value in list(zip(xs, STEPS, *batched(name)(xs, STEPS), strict=True))[::2]:
        objective = cp.Minimize(step * cost + cp.sum_squares(z - x) / 2)
        least = cp.Problem(objective, constraints).solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert_allclose(ours, z.value, atol=2e-4)
        assert_allclose(step * value + np.sum((ours - x) ** 2) / 2, least, atol=1e-6)


@pytest.mark.parametrize("name", [n for n, entry in CATALOGUE.items() if entry.build(P)._takes_steps])
def test_a_step_for_each_entry_is_the_prox_in_that_metric(name):
    """A point is its own prox with the step 1, once the subgradient that the steps imply is added."""
    g, x = CATALOGUE[name].build(P), points(name)[0]

    @jax.jit
    def both(g, x, steps):
        steps = g._usable(steps)
        z = g._prox_at(x, steps)
        return z, g.prox(z + 1e-3 * (x - z) / steps, 1e-3)

    assert_allclose(*both(g, x, 10 ** points(name, 3)[0]), atol=1e-9)


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.candidates])
def test_non_convex_against_brute_force(name):
    entry, xs = CATALOGUE[name], points(name)
    assert not entry.build(P).convex
    for x, step, ours, value in zip(xs, STEPS, *map(np.asarray, batched(name)(xs, STEPS)), strict=True):
        trials = np.array(entry.candidates(x, step))
        if entry.candidates is grid_search:
            costs = step * entry.model(trials[:, None], P)[:, None] + (trials[:, None] - x) ** 2 / 2
            assert step * value + np.sum((ours - x) ** 2) / 2 <= costs.min(axis=0).sum() + 1e-7
        else:
            assert_allclose(ours, min(trials, key=lambda z, x=x: np.sum((z - x) ** 2)), atol=1e-12)
        assert_allclose(value, entry.model(ours, P), atol=1e-7)


@convex
def test_firm_non_expansiveness_and_moreau(name):
    entry, x, y = CATALOGUE[name], points(name), points(name, 1)
    (px, values), (py, _) = (map(np.asarray, batched(name)(v, STEPS)) for v in (x, y))
    moved, apart = (px - py).reshape(LANES, -1), (x - y).reshape(LANES, -1)
    assert np.all(np.sum(moved * moved, 1) <= np.sum(moved * apart, 1) + 1e-12)

    dual = entry.dual(P) if entry.dual else prox.conjugate(entry.build(P))

    @jax.jit
    def at_dual(x, step):
        u = dual.prox(x / step, 1 / step)
        return u, dual(u) if dual.has_value else None

    u, dual_value = at_dual(x[1], STEPS[1])
    assert_allclose(px[1] + STEPS[1] * u, x[1], atol=1e-12)
    if dual.has_value:  # Fenchel and Young's inequality is tight at this pair.
        assert_allclose(values[1] + dual_value, np.vdot(px[1], u), atol=1e-10)


@everything
@pytest.mark.slow
def test_derivatives_match_differences_and_stay_finite(name):
    entry, xs = CATALOGUE[name], points(name)
    dx, cotangent = points(name, 2)[:2]

    @jax.jit
    def derivatives(x, p, step):
        def apply(x, p, step):
            return entry.build(p).prox(x, step)

        z, forward = jax.jvp(apply, (x, p, step), (dx, 0.4, -0.2))
        return z, forward, jax.vjp(apply, x, p, step)[1](cotangent)

    for x, step in zip(xs, STEPS, strict=True):
        _, forward, (by_x, by_p, by_step) = derivatives(x, P, step)
        ahead, behind = (derivatives(x + h * dx, P + 0.4 * h, step - 0.2 * h)[0] for h in (1e-6, -1e-6))
        assert_allclose(forward, (ahead - behind) / 2e-6, atol=1e-6)
        assert_allclose(
            np.vdot(by_x, dx) + 0.4 * by_p - 0.2 * by_step, np.vdot(cotangent, forward), atol=1e-10
        )
    ties = [np.zeros(entry.shape), np.ones(entry.shape), np.sign(xs[0])]
    for x in ties + ([2 * np.eye(*entry.shape)] if len(entry.shape) == 2 else []):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives(x, P, STEPS[3])))


@everything
@pytest.mark.slow
def test_float32_stays_float32_and_projections_are_inside(name):
    xs = points(name)
    z, values = batched(name)(np.concatenate([xs, 1e3 * xs]).astype(np.float32), np.tile(STEPS, 2))
    assert z.dtype == values.dtype == np.float32
    assert_allclose(z[:LANES], batched(name)(xs, STEPS)[0], atol=2e-5)
    # Far from 0, the small eigenvalues of that prox are below float32's resolution of the large ones.
    assert np.isfinite(values[: LANES if name == "neg_log_det" else None]).all()


@pytest.mark.parametrize(
    "name",
    [
        "box",
        "simplex",
        "l1_ball",
        "l2_ball",
        "hyperplane",
        "affine",
        "psd_cone",
        "monotone",
        "k_sparse",
        "rank_k",
        "shift",
    ],
)
def test_an_indicator_is_infinite_outside(name):
    assert jax.jit(CATALOGUE[name].build(P))(points(name)[0]) == np.inf


def test_derivatives_at_repeated_singular_values(rng):
    for g, x in [
        (prox.nuclear(0.5), 2 * np.eye(4, 3)),
        (prox.psd_cone(), np.diag([2.0, 2, -1])),
        (prox.neg_log_det(), np.eye(3)),
    ]:
        dx, apply = rng.normal(size=x.shape), jax.jit(g.prox)
        assert_allclose(
            jax.jvp(apply, (x,), (dx,))[1], (apply(x + 1e-6 * dx) - apply(x - 1e-6 * dx)) / 2e-6, atol=1e-6
        )


@pytest.mark.parametrize(
    "build", [prox.l1_ball, prox.l2_ball, prox.linf_ball, prox.simplex, lambda r: prox.box(-r, r)]
)
def test_traced_sizes_on_a_dict(build):
    x, apply = {"a": jnp.array([1.0, -2.0]), "b": jnp.array(3.0)}, jax.jit(lambda r, x: build(r).prox(x, 1.0))
    for start in (x, jax.tree.map(jnp.zeros_like, x)):
        assert not any(leaf.any() for leaf in jax.tree.leaves(apply(0.0, start)))
    assert_allclose(np.r_[tuple(apply(1.5, x).values())], build(1.5).prox(np.array([1.0, -2, 3])))
    if build is not prox.simplex:
        assert_array_equal(apply(np.inf, x)["a"], x["a"])


def test_a_zero_weight_frees_only_its_entry():
    assert_array_equal(jnp.diag(jax.jacobian(prox.l1([0, 1]).prox)(jnp.zeros(2))), [1, 0])
    assert_array_equal(prox.l1({"a": 0, "b": [1, 5]}).prox({"a": 2.0, "b": [2.0, 2.0]})["b"], [1, 0])


def test_complex_entries_act_as_pairs(rng):
    x = rng.normal(size=5) + 1j * rng.normal(size=5)
    assert_allclose(prox.l1(0.8).prox(x), prox.l21(0.8).prox(np.c_[x.real, x.imag]) @ np.array([1, 1j]))
    for g in (
        prox.l1_ball(2),
        prox.linf_norm(1),
        prox.slope([2, 1, 1, 0.5, 0]),
        prox.group_l1(1, [0, 1, 0, 1, 2]),
    ):
        assert_allclose(jax.jit(g.prox)(x), jax.jit(g.prox)(np.abs(x)) * x / np.abs(x), atol=1e-12)


def test_long_chains_are_exact(rng):
    tv, monotone = jax.jit(lambda x, w: prox.tv1d(w).prox(x)), jax.jit(prox.monotone(increasing=False).prox)
    k = np.arange(3000)
    for x in (
        rng.normal(size=3000).cumsum(),
        rng.integers(3, size=3000) * 1.0,
        (-0.999) ** k,
        np.r_[-k[1:], 1e6],
    ):
        assert_allclose(monotone(x), isotonic_regression(x, increasing=False), atol=1e-8)
        for weight in (0.0, 0.5, 30.0, 1e12):
            z = np.asarray(tv(x, weight))
            dual, jumps = np.cumsum(z - x), np.diff(z)
            assert np.abs(dual).max() <= weight + 1e-6 and abs(dual[-1]) < 1e-6
            assert_allclose(
                dual[:-1][np.abs(jumps) > 1e-9], weight * np.sign(jumps[np.abs(jumps) > 1e-9]), atol=1e-6
            )


def test_box_hyperplane_on_random_svm_duals(rng):
    project = jax.jit(lambda x, y, upper: prox.box_hyperplane(0, upper, y, 0).prox(x))
    for scale in np.tile([1e-3, 1, 1e3], 10):
        x, y, upper = scale * rng.normal(size=40), rng.choice([-1.0, 1.0], 40), rng.choice([0.1, 1, np.inf])
        low, high = -1e5, 1e5
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (middle, high) if y @ np.clip(x - middle * y, 0, upper) > 0 else (low, middle)
        assert_allclose(project(x, y, upper), np.clip(x - low * y, 0, upper), atol=1e-10)


def test_separable_and_the_moreau_envelope(rng):
    x = {"w": rng.normal(size=4), "rest": (rng.normal(size=2), 3.0)}
    g = prox.separable({"w": prox.l1(0.5), "rest": None})
    assert_allclose(g(x), 0.5 * np.abs(x["w"]).sum())
    assert_array_equal(g.prox(x, 2.0)["rest"][0], x["rest"][0])
    assert_array_equal(g.prox(x, 2.0)["w"], prox.l1(1.0).prox(x["w"]))
    value, grad = jax.value_and_grad(prox.moreau_envelope(prox.l1(), 0.5))(x["w"])
    assert_allclose(value, prox.huber(2, 0.5)(x["w"]))
    assert_allclose(grad, np.clip(2 * x["w"], -1, 1))


BAD = {
    "weights must be non-increasing": lambda: prox.slope([1, 2]),
    "groups must hold integer": lambda: prox.group_l1(1, [0.5, 1]),
    "one entry a group": lambda: prox.group_l1([1, 2, 3], [0, 1]),
    r"groups has shape \(2,\)": lambda: prox.group_l1(1, [0, 1]).prox(np.ones(3)),
    "a must be non-zero": lambda: prox.halfspace([0, 0], 1),
    "b must be in the range of A": lambda: prox.affine(np.ones((2, 2)), [1, 2]),
    "b must be reachable": lambda: prox.box_hyperplane(0, 1, 1, 5).prox(np.ones(2)),
    "gamma must be": lambda: prox.scad(1, 2),
    "needs matrices": lambda: prox.nuclear().prox(np.ones(3)),
    "needs 1-D": lambda: prox.tv1d().prox(np.ones((2, 2))),
    "needs a convex g": lambda: prox.conjugate(prox.l0()),
    "forward must be orthogonal": lambda: prox.orthogonal(prox.l1(), np.ones((2, 2))),
    "separable's tree": lambda: prox.separable({"a": None}).prox({"b": 1.0}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
