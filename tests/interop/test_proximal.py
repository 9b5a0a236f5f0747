"""`rw.proximal`, and `rw.as_optax` as people train with it. Here f = ||p - (3, -2, 0.05)||^2 / 2."""

import pickle

import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from support import TESTS, soft
from training import TARGET, towards, train

import rwapg_jax as rw
from rwapg_jax import prox

pytestmark = pytest.mark.usefixtures("single_precision")

L1, ANSWER = prox.l1(1.2), [1.8, -0.8, 0]


def decay(rate, steps=2000):
    return optax.warmup_cosine_decay_schedule(0.0, rate, 20, steps - 10)


OPTIMISERS = {
    "sgd": optax.sgd(0.1),
    "momentum": optax.sgd(decay(0.02), momentum=0.9),
    "adam": optax.adam(decay(0.05)),
    "adamw": optax.adamw(decay(0.05)),
    "lion": optax.lion(decay(0.02), weight_decay=0),
    "clipped": optax.chain(optax.clip_by_global_norm(0.1), optax.adam(decay(0.05))),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_each_optimiser_finds_the_minimum_with_its_exact_zero(name):
    x, _, path = train(rw.proximal(OPTIMISERS[name], L1), jnp.ones(3), 2000)
    assert_allclose(x, ANSWER, atol=5e-3)
    assert_array_equal(path[-500:, 2], 0)
    if name != "sgd":  # The rate is 0 at both ends.
        assert_array_equal(path[0], 1)
        assert_array_equal(path[-1], path[-5])


def test_weight_decay_beside_sgd_is_a_ridge():
    optimiser = rw.proximal(optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.1)), L1)
    assert_allclose(train(optimiser, jnp.ones(3), 500)[0], np.array(ANSWER) / 2, atol=1e-3)


WRAPPED = {
    "inject": lambda: optax.inject_hyperparams(
        lambda rate, weight: rw.proximal(optax.sgd(rate), prox.l1(weight))
    )(0.1, 1.2),
    "multi": lambda: optax.MultiSteps(rw.proximal(optax.sgd(0.1), L1), 2),
    "masked": lambda: optax.chain(
        optax.masked(rw.proximal(optax.sgd(0.1), L1), {"w": True, "c": False}),
        optax.masked(optax.sgd(0.1), {"w": False, "c": True}),
    ),
    "partition": lambda: optax.partition(
        {
            "ours": rw.proximal(optax.sgd(0.1), L1),
            "idle": rw.proximal(optax.adam(1.0), L1),
            "sgd": optax.sgd(0.1),
        },
        {"w": "ours", "c": "sgd"},
    ),
    "mask": lambda: rw.proximal(optax.sgd(0.1), L1, mask={"w": True, "c": False}),
    "separable": lambda: rw.proximal(optax.sgd(0.1), prox.separable({"w": L1, "c": None})),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_inside_optaxs_wrappers_and_on_chosen_leaves(name):
    x = train(WRAPPED[name](), {"w": jnp.ones(3), "c": jnp.ones(3)}, 600)[0]
    assert_allclose(x["w"], ANSWER, atol=1e-4)
    assert_allclose(x["c"], ANSWER if name in ("inject", "multi") else TARGET, atol=1e-4)


def test_a_frozen_leaf_stays_as_it_is():
    inner = optax.partition({"on": optax.adam(0.05), "off": optax.set_to_zero()}, {"w": "on", "c": "off"})
    assert_array_equal(train(rw.proximal(inner, L1), {"w": jnp.ones(3), "c": jnp.ones(3)}, 50)[0]["c"], 1)


def test_batch_members_each_with_a_weight():
    weights = jnp.array([0.01, 1.0, 2.5])
    x = jax.vmap(lambda w: train(rw.proximal(optax.sgd(0.1), prox.l1(w)), jnp.ones(3), 400)[0])(weights)
    assert_allclose(x, soft(TARGET[None], np.asarray(weights)[:, None]), atol=1e-4)


@pytest.mark.parametrize("weights", [(0.0, 1.2), (2.5, 1.2)], ids=["up", "down"])
def test_a_sudden_change_of_weight_gives_x_no_kick(weights):
    optimiser = rw.proximal(optax.sgd(0.05), lambda k: prox.l1(jnp.where(k < 3000, *weights)))
    x, _, path = train(optimiser, jnp.ones(3), 6000)
    assert np.abs(np.diff(path[2900:], axis=0)).max() < 0.2
    assert_allclose(x, ANSWER, atol=1e-3)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_bounds_and_zeros_hold_after_every_update(dtype, rng):
    start, target = jnp.asarray(5 * rng.normal(size=200), dtype), 2 * rng.normal(size=200).astype("f")
    optimiser = optax.apply_if_finite(
        rw.proximal(optax.adam(decay(0.3, 600)), prox.l1(0.5) + prox.box(-0.1, 0.7)), 3
    )
    x, _, path = train(optimiser, start, 600, towards(target))
    path, best = np.asarray(path, "f"), np.clip(soft(target, 0.5), -0.1, 0.7)
    assert x.dtype == dtype and path.min() >= np.float32(-0.1) and path.max() <= np.float32(0.7)
    assert_allclose(path[-1], best, atol=0.02)
    assert_array_equal(path[-1][np.abs(target) < 0.45], 0)
    ball = train(rw.proximal(optax.sgd(0.1), prox.l2_ball(1.0)), start, 100, towards(target))[2]
    assert np.linalg.norm(np.asarray(ball, float), axis=1).max() <= 1 + 1e-6


def test_half_precision_keeps_updates_too_small_for_it():
    for optimiser in (rw.proximal(optax.sgd(1e-3), L1), rw.as_optax(rw.ista(1e3), L1)):
        x = train(optimiser, jnp.ones(3, jnp.bfloat16), 8000)[0]
        assert_allclose(np.asarray(x, "f"), ANSWER, rtol=0.02)


def test_operators_that_tie_entries_together_or_are_not_convex():
    for g in (prox.simplex(2.0), prox.l2_norm(1.0), prox.k_sparse(1), prox.custom(lambda x, t: x / (1 + t))):
        assert_allclose(
            train(rw.proximal(optax.sgd(0.1), g), jnp.zeros(3), 1500)[0], g.prox(TARGET), atol=1e-3
        )


def test_noisy_batches_of_real_data_find_the_support():
    pixels, digits = load_digits(return_X_y=True)
    A, y = jnp.asarray(pixels / 16), jnp.asarray(digits >= 5, float)
    best = LogisticRegression(
        C=1 / (3e-3 * len(y)), l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-8, random_state=0
    )
    best = best.fit(pixels / 16, digits >= 5).coef_[0]

    def grad(w, k):
        rows = jax.random.randint(jax.random.key(k), (32,), 0, len(y))
        return (jax.nn.sigmoid(A[rows] @ w) - y[rows]) @ A[rows] / 32

    x = train(rw.proximal(optax.adam(decay(0.01, 20_000)), prox.l1(3e-3)), jnp.zeros(64), 20_000, grad)[0]
    assert np.sum((x == 0) != (best == 0)) <= 6 < np.sum(best == 0) / 3


def test_a_gradient_that_is_not_finite():
    def grad(p, k):
        return (p - TARGET).at[0].add(jnp.where(k == 5, jnp.nan, 0))

    plain = rw.proximal(optax.sgd(0.1), L1)
    assert_array_equal(np.isnan(train(plain, jnp.ones(3), 9, grad)[0]), [True, False, False])
    skipped, clean = (
        train(optax.apply_if_finite(plain, 3), jnp.ones(3), 9, grad),
        train(plain, jnp.ones(3), 8),
    )
    chex.assert_trees_all_close((skipped[0], skipped[1].inner_state), clean[:2], rtol=1e-6)
    zeroed = rw.proximal(optax.chain(optax.zero_nans(), optax.sgd(0.1)), L1)
    assert_allclose(train(zeroed, jnp.ones(3), 400, grad)[0], ANSWER, atol=1e-4)


def test_equinox_and_nnx_lose_their_useless_inputs(rng):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 fails on JAX 0.12.2.
    inputs = jnp.asarray(rng.normal(size=(100, 4)))

    def kernels(params):
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    model = eqx.nn.MLP(4, 1, 3, 0, key=jax.random.key(0))
    optimiser = rw.proximal(optax.adam(0.03), prox.along_axis(prox.l2_norm(0.2), keep=-1), mask=kernels)
    state = optimiser.init(eqx.filter(model, eqx.is_array))
    theirs = nnx.Linear(4, 1, rngs=nnx.Rngs(0))
    wrapper = nnx.Optimizer(theirs, rw.proximal(optax.adam(0.03), prox.l1(0.2), mask=kernels), wrt=nnx.Param)

    def misfit(model):
        return jnp.mean((jax.vmap(model)(inputs)[:, 0] - 2 * inputs[:, 0] - 1) ** 2)

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(eqx.filter_grad(misfit)(model), state, model)
        return eqx.apply_updates(model, updates), state

    other_step = nnx.jit(lambda model, wrapper: wrapper.update(model, nnx.grad(misfit)(model)))
    for _ in range(400):
        model, state = step(model, state)
        other_step(theirs, wrapper)
    for kernel, bias in [
        (model.layers[0].weight[0], model.layers[0].bias),
        (theirs.kernel[:, 0], theirs.bias[...]),
    ]:
        assert_array_equal(kernel != 0, [True, False, False, False])
        assert_allclose(bias, 1, atol=0.05)


def test_one_group_for_each_filter(rng):
    kernel = rng.normal(size=(3, 3, 2, 5)) * np.array([1, 0.01, 1, 0.01, 2])
    expected = kernel * np.maximum(1 - 1 / np.sqrt(np.sum(kernel**2, axis=(0, 1, 2))), 0)
    for g in (
        prox.along_axis(prox.l2_norm(1.0), (0, 1, 2)),
        prox.along_axis(prox.l2_norm(1.0), keep=-1),
        prox.group_l1(1.0, np.arange(5)),
        prox.group_l1(1.0, np.arange(5)[None, None, None]),
    ):
        assert_allclose(g.prox(kernel), expected, atol=1e-6)


def stored_optimiser():
    return rw.proximal(optax.adam(0.05), L1, mask={"w": True, "c": False})


START = {"w": np.ones(3, "f"), "c": np.ones(3, "f")}


def test_a_saved_run_goes_on_exactly(tmp_path):
    import orbax.checkpoint as ocp

    optimiser = stored_optimiser()
    blank, saved = (START, optimiser.init(START)), train(optimiser, START, 30)[:2]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        copies = [checkpointer.restore(tmp_path / "run", blank), pickle.loads(pickle.dumps(saved))]
    for params, state in [*copies, flax.serialization.from_bytes(blank, flax.serialization.to_bytes(saved))]:
        chex.assert_trees_all_equal((params, state), saved)
    chex.assert_trees_all_equal(
        train(optimiser, params, 30, state=state)[:2], train(optimiser, START, 60)[:2]
    )
    assert optax.tree_map_params(optimiser, lambda _: "leaf", saved[1]).subgradient["w"] == "leaf"


def test_a_state_stored_in_format_1_opens_and_goes_on():
    """The files hold params and a state after 30 steps. They must never be written again."""
    optimiser, folder = stored_optimiser(), TESTS / "stored"
    params, state = pickle.loads((folder / "proximal-1.pickle").read_bytes())
    restored = flax.serialization.from_bytes(
        (START, optimiser.init(START)), (folder / "proximal-1.msgpack").read_bytes()
    )
    chex.assert_trees_all_equal(restored, (params, state))
    chex.assert_trees_all_close(
        train(optimiser, params, 30, state=state)[0], train(optimiser, START, 60)[0], atol=1e-5
    )
    with pytest.raises(ValueError, match="version 2"):
        optimiser.update(params, state._replace(version=np.int32(2)), params)


SGD, X = optax.sgd(0.1), np.ones((3, 3), "f")
BAD = {
    "needs params": lambda: rw.proximal(SGD, L1).update(X, rw.proximal(SGD, L1).init(X)),
    r"g does not fit params.*weight has shape \(2,\)": lambda: rw.proximal(SGD, prox.l1(np.ones(2))).init(X),
    "g has no exact prox": lambda: rw.proximal(SGD, prox.tv()).init(X),
    "mask does not fit": lambda: rw.proximal(SGD, L1, mask={"a": True}).init({"b": X}),
    "optimiser must be": lambda: rw.proximal(optax.adam, L1),
    "g must have a prox": lambda: rw.proximal(SGD, 0.1),
    "axis must be an integer": lambda: prox.along_axis(L1, "rows"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_rate_of_zero_is_a_step_of_zero_in_as_optax():
    def build(lr):
        return rw.as_optax(rw.v_fista(L=1 / lr, mu=1 / lr / 400), L1)

    _, state, path = train(optax.inject_hyperparams(build)(decay(0.1, 600)), jnp.ones(3), 600)
    assert_array_equal(path[0], 1)
    assert_array_equal(path[-1], path[-5])
    assert_allclose(rw.eval_params(state), ANSWER, atol=1e-4)


def test_monotone_fista_follows_a_weight_that_rises_and_data_that_change():
    optimiser = optax.inject_hyperparams(lambda w: rw.as_optax(rw.m_fista(2.0), prox.l1(w)))(
        lambda k: jnp.where(k < 50, 0.1, 1.2)
    )

    def f(p, target):
        return jnp.sum((p - target) ** 2) / 2

    def step(carry, target):
        p, state = carry
        updates, state = optimiser.update(p - target, state, p, value=f(p, target), value_fn=f, target=target)
        return (p + updates, state), rw.eval_params(state)

    targets = jnp.repeat(jnp.stack([TARGET, 2 * TARGET]), 150, axis=0)
    path = jax.lax.scan(step, (jnp.zeros(3), optimiser.init(jnp.zeros(3))), targets)[1]
    assert_allclose(path[np.array([149, 299])], [ANSWER, soft(2 * TARGET, 1.2)], atol=5e-3)


@pytest.mark.parametrize("nested", [False, True])
def test_a_frozen_leaf_stays_under_a_penalty_that_ties_it_to_another(nested):
    g, params = prox.l2_norm(1.0), {"frozen": jnp.array([3.0]), "free": jnp.zeros(1)}
    inner = optax.selective_transform(optax.sgd(0.1), freeze_mask={"frozen": True, "free": False})
    optimiser = rw.proximal(inner, prox.separable(g) if nested else g, memory=5)
    found, _, path = train(optimiser, params, 2000, towards(4.8))
    assert np.all(path["frozen"] == 3)
    assert_allclose(found["free"], 4, rtol=1e-4)  # x - 4.8 + x / sqrt(x^2 + 9) = 0


INNER = {
    "warm-up": lambda frozen: optax.chain(optax.adam(decay(0.1, 60)), frozen),
    "MultiSteps": lambda frozen: optax.MultiSteps(optax.chain(optax.adam(0.1), frozen), 3),
    "apply_if_finite": lambda frozen: optax.apply_if_finite(optax.chain(optax.adam(0.1), frozen), 5),
}


@pytest.mark.parametrize("name", INNER)
def test_a_frozen_leaf_stays_while_nothing_else_moves(name):
    params = {key: jnp.array([-1.0, 2]) for key in ("frozen", "free", "unused")}
    frozen = optax.masked(optax.set_to_zero(), {key: key == "frozen" for key in params})
    optimiser = rw.proximal(INNER[name](frozen), prox.nonnegative())
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for k in range(60):
        spoil = np.nan if name == "apply_if_finite" and k in (0, 9) else 1
        grads = {key: spoil * (v - 1) if key != "unused" else 0 * v for key, v in params.items()}
        updates, state = update(grads, state, params)
        params = optax.apply_updates(params, updates)
        assert_array_equal(params["frozen"], [-1, 2])
    assert_array_equal(params["unused"], [0, 2])
    assert_allclose(params["free"], 1, atol=0.4)


def test_flax_parameters_that_name_their_sharding():
    import flax.linen as nn

    model = nn.Dense(
        4, kernel_init=nn.with_partitioning(nn.initializers.ones, (None, "model")), use_bias=False
    )
    mesh, optimiser = jax.sharding.Mesh(np.array(jax.devices()[:1]), "model"), rw.proximal(optax.sgd(0.5), L1)

    def init():
        params = model.init(jax.random.key(0), jnp.ones((1, 3)))
        return params, optimiser.init(params)

    def step(params, state):
        updates, state = optimiser.update(jax.tree.map(lambda p: p - TARGET[:, None], params), state, params)
        return optax.apply_updates(params, updates), state

    shardings = nn.get_sharding(jax.eval_shape(init), mesh)
    carry, step = jax.jit(init, out_shardings=shardings)(), jax.jit(step, out_shardings=shardings)
    for _ in range(200):
        carry = step(*carry)
    assert_allclose(carry[0]["params"]["kernel"].value[:, 0], ANSWER, atol=1e-3)
