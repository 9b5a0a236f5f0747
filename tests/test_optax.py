import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, Lasso, every_method, squares, states

import rwapg_jax as rw

p = Lasso()


def train(optimiser, params, f, steps, cached=False, **extra):
    def step(carry, _):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(f)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(f)(params, **extra)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=f, **extra)
        return (optax.apply_updates(params, updates), state), rw.eval_params(state)

    return jax.jit(lambda params: jax.lax.scan(step, (params, optimiser.init(params)), length=steps))(params)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_the_iterates_are_the_solvers(name):
    method = every_method(p.L, p.mu)[name]
    optimiser = optax.chain(optax.identity(), rw.as_optax(method, p.g))
    (params, _), iterates = train(
        optimiser, p.x0, squares, 20, cached=METHODS.index(name) % 3 == 0, A=p.A, b=p.b
    )
    run = states(method, p.problem, p.x0, 20)[1:]
    assert_allclose(iterates, [state.x for state in run], atol=1e-10)
    assert_allclose(params, run[-1].y, atol=1e-10)


def test_a_fixed_l_needs_only_gradients():
    optimiser, params = rw.as_optax(rw.fista(p.L), p.g), jnp.asarray(p.x0)
    state = optimiser.init(params)
    assert_array_equal(rw.eval_params(state), params)
    for _ in range(3):
        updates, state = optimiser.update(p.grad(np.asarray(params)), state, params)
        params = optax.apply_updates(params, updates)
    assert_allclose(rw.eval_params(state), states(rw.fista(p.L), p.problem, p.x0, 3)[-1].x)
    default = rw.as_optax()
    with pytest.raises(TypeError, match="value_fn"):
        default.update(params, default.init(params), params)


@pytest.mark.parametrize("method", [rw.v_fista(p.L, p.mu), None], ids=["fixed", "default"])
def test_partition(method):
    optimiser = optax.partition(
        {"ours": rw.as_optax(method, p.g), "sgd": optax.sgd(0.1)}, {"w": "ours", "c": "sgd"}
    )

    def f(x):
        return squares(x["w"], p.A, p.b * x["c"]) + 1e-3 * x["c"]

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(f)(params)
        grad["c"] = params["c"] - 1  # The other part drifts to 1, and moves our problem as it goes.
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=lambda part: f({**params, "w": part["w"]})
        )
        return (optax.apply_updates(params, updates), state), None

    start = {"w": p.x0, "c": jnp.float64(0)}
    (_, state), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=900)
    assert_allclose(rw.eval_params(state)["w"], p.minimiser(), atol=1e-5)


@pytest.mark.slow
def test_training_a_network_drops_the_useless_inputs(rng):
    inputs = rng.normal(size=(100, 6))
    targets = np.tanh(inputs[:, 0] - inputs[:, 1])
    params, rest = eqx.partition(eqx.nn.MLP(6, "scalar", 5, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array)
    ridge = jax.tree.map(lambda _: rw.prox.squared_l2(2.0), params)
    penalties = eqx.tree_at(lambda m: m.layers[0].weight, ridge, rw.prox.along_axis(rw.prox.l2_norm(2.0), 0))

    def f(params):
        return jnp.sum((jax.vmap(eqx.combine(params, rest))(inputs) - targets) ** 2)

    (_, state), _ = train(rw.as_optax(g=rw.prox.separable(penalties)), params, f, 500, cached=True)
    fitted = rw.eval_params(state)
    assert f(fitted) < 0.02 * np.sum(targets**2)
    assert_array_equal(np.any(fitted.layers[0].weight, axis=0), [1, 1, 0, 0, 0, 0])
