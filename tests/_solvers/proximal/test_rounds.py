"""The core: hard smooth problems, what a program holds, and JAX's stricter settings."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars
from support import Lasso, compilations, squares

import rwapg_jax as rw
from rwapg_jax._jax import compiling
from rwapg_jax._jax.programs import equations
from rwapg_jax._minimize import prepare
from rwapg_jax._solvers.proximal.directions import newton_direction
from rwapg_jax._solvers.proximal.measure import measure
from rwapg_jax._solvers.proximal.rounds import solving
from rwapg_jax._solvers.proximal.run import first_run
from rwapg_jax._solvers.request import Start
from rwapg_jax.interop.jaxopt import projection_l1_ball


def solved(f, x0, *more, most):
    solution = rw.minimize(f, np.array(x0, float), *more)
    assert solution.converged and solution.steps <= most, solution
    return solution


def test_curvatures_that_differ_by_thirty_orders():
    for start in ([40, -30], [25, -20], [-100, 60]):
        assert_allclose(
            solved(lambda x: jnp.sum(jnp.exp(x) - 3 * x), start, most=500).x, np.log(3), rtol=1e-9
        )


def test_a_narrow_curved_valley():
    solution = solved(lambda x: x[0] + 1e6 * (x @ x - 1) ** 2, [1.1, 0.1], most=6000)
    assert_allclose(solution.value, -1.0000000625, rtol=1e-10)


def test_a_minimum_with_no_curvature_at_all():
    def f(v):
        x, y, z = v
        return (x**2 + y**3 - z**4) ** 2 + (2 * x * y * z) ** 2 + (2 * x * y - 3 * y * z + x * z) ** 2

    assert solved(f, [10, 10, 10], most=1500).value < 1e-20


def test_newtons_step_is_exact_under_a_prox_that_shrinks(rng):
    A = (rng.normal(size=(50, 1)) + 0.01 * rng.normal(size=(50, 8))) * np.geomspace(0.01, 100, 8)
    b = rng.normal(size=50)
    loop, x0, frame = prepare(
        rw.Problem(rw.losses.least_squares(A, b), rw.prox.squared_l2(1.0)),
        np.zeros(8),
        rw.adaptive_rwapg(),
        None,
        1000,
    )

    def landing(request):
        loop = solving(request, x0)
        run, model = measure(loop, first_run(loop, Start(x0), frame), Start(x0))
        direction = newton_direction(loop, run, model, True, True)
        return loop.objective.g.prox(x0 + direction.change, model.scaling.steps)

    assert_allclose(jax.jit(landing)(loop), np.linalg.solve(A.T @ A + np.eye(8), A.T @ b), rtol=1e-8)


def test_a_saddle_is_left():
    for start in ([1, 0], [0, 0]):
        assert_allclose(
            np.abs(solved(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, start, most=200).x), [0, 1], atol=1e-9
        )


def test_a_valley_that_falls_for_ever_is_not_a_solution(dtype):
    with pytest.warns(rw.ConvergenceWarning):
        assert (
            rw.minimize(lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1], np.array([1.0, 0.3])).status
            == rw.Status.UNBOUNDED
        )


def test_raw_lassos_whose_34_variables_are_all_but_rank_4(rng):
    """Newton's steps alone would jam at the kinks here."""
    import cvxpy as cp

    solve = jax.jit(
        lambda *data: rw.minimize(squares, jnp.zeros(34), rw.prox.l1(1e-2), args=data, max_steps=20_000)
    )
    for _ in range(8):
        A = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 34)) + 1e-3 * rng.normal(size=(200, 34)) + 20
        A *= np.logspace(-2, 4, 34)
        b, unit, z = A @ (rng.normal(size=34) / A.std(0)) + rng.normal(size=200), A.std(0), cp.Variable(34)
        cost, solution = cp.sum_squares(A / unit @ z - b) / 2 + 1e-2 * cp.norm1(z / unit), solve(A, b)
        assert solution.converged
        assert solution.value <= cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL) * (1 + 1e-7)


def test_a_batch_of_wide_lassos_is_ended_by_pivots(rng):
    """Steps alone would take about 2,000."""
    A, starts = rng.normal(size=(64, 128)), rng.normal(size=(4, 128))
    b = A @ (-1.0) ** np.arange(128)
    batch = jax.jit(jax.vmap(lambda x0: rw.minimize(squares, x0, rw.prox.l1(0.3), args=(A, b))))(starts)
    assert batch.converged.all() and batch.steps.max() < 1000
    assert_allclose(
        batch.x, np.tile(LassoLars(0.3 / 64, fit_intercept=False).fit(A, b).coef_, (4, 1)), atol=1e-7
    )


def test_the_l1_ball_is_met_in_float32():
    with jax.enable_x64(False):
        for seed in range(20):
            x = np.random.default_rng(seed).normal(size=50).astype("f")
            radius = np.abs(x).sum() / 2
            assert_allclose(
                np.abs(np.asarray(projection_l1_ball(x, radius), float)).sum(), radius, rtol=1.2e-7
            )


def count(function, *args, name=None):
    return sum(name in (None, eqn.primitive.name) for eqn in equations(jax.make_jaxpr(function)(*args).jaxpr))


def test_the_program_holds_f_at_most_eight_times():
    """To measure, search, step, judge a block, keep the rate and follow a ray; and twice for derivatives
    alone."""
    x0 = jnp.zeros(100)
    assert (
        count(
            lambda x: rw.minimize(lambda x: jnp.sum(jnp.tanh(x - 1) ** 2), x, rw.prox.l1(0.1)).status,
            x0,
            name="tanh",
        )
        <= 8
    )


def test_the_solvers_own_operations_do_not_grow_with_the_leaves():
    def reductions(leaves):
        def f(x):
            return jnp.sum((jnp.concatenate(x) - 1) ** 2)

        return count(
            lambda x: rw.minimize(f, x, rw.prox.l1(0.1)).x, [jnp.zeros(120 // leaves)] * leaves, name="reduce"
        )

    assert reductions(2) == reductions(24)


def test_joined_leaves_reach_the_users_functions_and_state_apart():
    def shrink(x, step):
        assert set(x) == {"w", "b"} and x["w"].shape == (2, 2)
        return jax.tree.map(lambda v: v / (1 + step), x)

    def solve(level):
        def f(x):
            return (jnp.sum((x["w"] - level) ** 2) + (x["b"] + level) ** 2) / 2

        return rw.minimize(f, {"w": jnp.zeros((2, 2)), "b": 0.0}, rw.prox.custom(shrink))

    batch = jax.vmap(solve)(jnp.array([2.0, 6.0]))
    assert_allclose(batch.x["b"], [-1, -3])
    assert_allclose(batch.state.x["w"], np.array([1, 3])[:, None, None] * np.ones((2, 2)))


def test_strict_promotion_and_a_transfer_guard():
    p = Lasso()
    x0, A, b, weight = map(jnp.asarray, (p.x0, p.A, p.b, p.weight))
    f = jax.jit(squares)
    f(x0, A, b)
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        plain = rw.minimize(f, x0, rw.prox.l1(weight), args=(A, b))
        loss = rw.losses.least_squares(A, b)
        fitted = rw.minimize(loss, loss.zeros(), rw.prox.l1(0.5))
        state, step = rw.fista()(rw.Problem(f, p.g, (A, b)), x0)
        state, shrunk = step(state)[0], p.g.prox(x0)
    with jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(lambda w: rw.minimize(f, x0, rw.prox.l1(w), args=(A, b)).value)(weight)
    assert_allclose([plain.x, fitted.x], [p.minimiser()] * 2, atol=1e-8)
    assert_allclose(slope, np.abs(p.minimiser()).sum())
    assert p.F(np.asarray(state.x)) < p.F(p.x0) and np.abs(shrunk).sum() < np.abs(p.x0).sum()


def test_an_integer_in_optaxs_extra_arguments_can_set_a_shape():
    def f(x, n):
        return jnp.sum((x[:n] - 1) ** 2)

    optimiser, x = rw.as_optax(rw.fista()), jnp.zeros(3)
    _, state = optimiser.update(jax.grad(f)(x, 2), optimiser.init(x), x, value=f(x, 2), value_fn=f, n=2)
    assert_allclose(rw.eval_params(state), [1, 1, 0], atol=0.05)


def test_programs_for_many_shapes_are_dropped():
    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    def fill(sizes):
        for n in sizes:
            compiling.call_compiled(jnp.negative, np.zeros(n))
        return live()

    most = compiling.CACHE_SIZE
    full = fill(range(1, most + 1))
    assert fill(range(most + 1, most + 21)) <= full
    with compilations() as compiled:
        fill([most + 20])
    assert not compiled
