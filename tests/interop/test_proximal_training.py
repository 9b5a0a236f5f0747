"""`rw.proximal` off the happy path. Here f = ||p - B||^2 / 2, and g = l1(1)."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from training import towards, train

import rwapg_jax as rw
from rwapg_jax import prox

pytestmark = pytest.mark.usefixtures("single_precision")


B, ANSWER, L1 = np.array([3, 0.5, -2], np.float32), [2, 0, -1], prox.l1(1.0)


def f(p):
    return jnp.sum((p - B) ** 2) / 2


@pytest.mark.parametrize("inner", [optax.sgd(0.05), optax.adam(optax.cosine_decay_schedule(0.02, 2000))])
def test_a_leaf_whose_gradient_has_always_been_zero(inner):
    params = {"used": jnp.array(B), "ignored": jnp.ones(2)}
    end, _, path = train(
        rw.proximal(inner, L1), params, 2000, lambda p, k: jax.grad(lambda p: f(p["used"]))(p)
    )
    assert_allclose(end["used"], ANSWER, atol=1e-3)
    assert not end["ignored"].any() and np.abs(np.asarray(path["used"][:8]) - B).max() < 0.4


@pytest.mark.parametrize("from_state", [False, True])
@pytest.mark.parametrize("name", ["lbfgs", "backtracking"])
def test_an_optimiser_with_a_line_search(name, from_state):
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True))
    optimiser = rw.proximal(optax.lbfgs() if name == "lbfgs" else search, L1)

    def step(carry, _):
        p, state = carry
        value, grad = optax.value_and_grad_from_state(f)(p, state=state) if from_state else (f(p), p - B)
        updates, state = optimiser.update(grad, state, p, value=value, grad=grad, value_fn=f)
        return (p + updates, state), None

    (p, _), _ = jax.lax.scan(step, (jnp.zeros(3), optimiser.init(jnp.zeros(3))), length=300)
    assert_allclose(p, ANSWER, atol=2e-3)


def test_a_mask_that_is_a_function_of_one_bare_array():
    optimiser = rw.proximal(optax.sgd(0.5), L1, mask=lambda p: p.ndim > 1)
    assert_allclose(train(optimiser, jnp.zeros(3), 50, towards(B))[0], B, atol=1e-5)


def test_the_gradient_of_a_run_in_its_learning_rate():
    def end(rate):
        return f(train(rw.proximal(optax.sgd(rate), L1), jnp.zeros(3), 10, towards(B))[0])

    assert_allclose(jax.grad(end)(0.1), jax.jacfwd(end)(0.1), rtol=1e-4)
    assert_allclose(jax.grad(end)(0.1), (end(0.101) - end(0.099)) / 0.002, rtol=1e-2)


def test_an_update_under_debug_nans():
    optimiser, p = rw.proximal(optax.adam(0.1), L1), jnp.ones(3)
    with jax.debug_nans(True):
        updates, _ = optimiser.update(p - B, optimiser.init(p), p)
    assert updates[0] > 0 > updates[2]


def test_a_short_memory_follows_a_change_of_sign():
    optimiser = rw.proximal(optax.sgd(0.05), L1, memory=20)
    end = train(optimiser, jnp.zeros(3), 20_400, lambda p, k: p - jnp.where(k < 20_000, B, -B))[0]
    assert_allclose(-end, ANSWER, atol=1e-2)


@pytest.mark.parametrize("size", [1e12, 1e20])
def test_one_huge_gradient_is_forgotten(size):
    optimiser = rw.proximal(optax.chain(optax.clip(1.0), optax.sgd(0.05)), L1)

    def grad(p, k):
        return jnp.where(k == 5, size, p - jnp.where(k < 100, 3 * B, B))

    end = train(optimiser, jnp.zeros(3), 1500, grad)[0]
    assert_allclose(end, ANSWER, atol=1e-3)
    assert end[1] == 0


@pytest.mark.parametrize("kind", [jnp.float32, jnp.bfloat16])
def test_tree_map_params_reaches_what_is_like_the_parameters(kind):
    params = {"w": jnp.ones((4, 2), kind), "b": jnp.ones(2, kind)}
    for optimiser in rw.proximal(optax.adam(0.1), L1), rw.as_optax(rw.ista(1.0), L1):
        state = optimiser.init(params)
        shapes = optax.tree_map_params(
            optimiser, lambda _, p: np.zeros(p.shape), state, params, transform_non_params=lambda _: None
        )
        found = [leaf.shape for leaf in jax.tree.leaves(shapes)]
        assert found == [leaf.shape for leaf in jax.tree.leaves(state) if leaf.ndim]


BAD = {
    "g must be built by a call": lambda: rw.proximal(optax.sgd(0.1), prox.l1),
    "params must be floating": lambda: rw.proximal(optax.sgd(0.1), L1).init(jnp.arange(3)),
    "mask needs one boolean": lambda: rw.proximal(optax.sgd(0.1), L1, mask=B > 0).init(jnp.zeros(3)),
    "memory must be": lambda: rw.proximal(optax.sgd(0.1), L1, memory=0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_pruning_follows_a_schedule_of_k():
    b = jnp.arange(1.0, 11)
    optimiser = rw.proximal(optax.sgd(0.5), lambda count: prox.k_sparse(jnp.maximum(10 - count // 10, 3)))
    end, _, path = train(optimiser, b, 100, lambda p, k: p - b)
    assert np.count_nonzero(path, axis=1)[5::10].tolist() == [10, 9, 8, 7, 6, 5, 4, 3, 3, 3]
    assert_allclose(end, np.where(b > 7, b, 0), atol=1e-4)


def test_two_of_four_and_a_bound_on_the_spectral_norm(rng):
    W = jnp.array(rng.normal(size=(3, 8)))
    two_of_four = prox.orthogonal(
        prox.along_axis(prox.k_sparse(2)), lambda w: w.reshape(-1, 4), lambda w: w.reshape(3, 8)
    )
    end = train(rw.proximal(optax.sgd(0.5), two_of_four), W, 50, lambda p, k: p - W)[0].reshape(-1, 4)
    assert np.array_equal(end != 0, np.argsort(np.argsort(np.abs(W).reshape(-1, 4))) >= 2)
    end = train(rw.proximal(optax.sgd(0.5), prox.conjugate(prox.nuclear(2.0))), W, 50, lambda p, k: p - W)[0]
    assert_allclose(np.linalg.svdvals(end), np.minimum(np.linalg.svdvals(W), 2), atol=1e-4)
