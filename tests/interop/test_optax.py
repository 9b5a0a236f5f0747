import pickle

import chex
import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, TESTS, Lasso, every_method, squares, states

import rwapg_jax as rw

p = Lasso()


def train(optimiser, params, f, steps, cached=False, state=None, **extra):
    def step(carry, _):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(f)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(f)(params, **extra)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=f, **extra)
        return (optax.apply_updates(params, updates), state), rw.eval_params(state)

    start = params, optimiser.init(params) if state is None else state
    return jax.jit(lambda start: jax.lax.scan(step, start, length=steps))(start)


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


def descend(optimiser, params, steps, state=None):
    """Steps on gradients alone."""
    state, update = optimiser.init(params) if state is None else state, jax.jit(optimiser.update)
    for _ in range(steps):
        updates, state = update(p.grad(np.asarray(params)), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def test_an_injected_schedule_gives_the_updates_of_sgd():
    rate = optax.warmup_cosine_decay_schedule(0.0, 0.01, 2, 8)
    ours = optax.inject_hyperparams(lambda lr: rw.as_optax(rw.ista(L=1 / lr)))(rate)
    assert_allclose(descend(ours, p.x0, 7)[0], descend(optax.sgd(rate), p.x0, 7)[0], atol=1e-12)


def test_multi_steps():
    optimiser = rw.as_optax(rw.fista(p.L), p.g)
    assert_allclose(descend(optax.MultiSteps(optimiser, 2), p.x0, 6)[0], descend(optimiser, p.x0, 3)[0])


def test_tree_map_params_and_an_empty_group():
    params, ours = {"w": jnp.ones(3), "c": jnp.ones(2)}, rw.as_optax(g=p.g)
    marked = optax.tree_map_params(ours, lambda _: "leaf", ours.init(params))
    assert marked.x == marked.vectors["metric"] == {"w": "leaf", "c": "leaf"} and marked.count == 0
    split = optax.partition({"ours": ours, "sgd": optax.sgd(0.5)}, {"w": "sgd", "c": "sgd"})
    assert_array_equal(split.update(params, split.init(params), params)[0]["w"], -0.5)


def test_a_train_state_is_saved_and_restored(tmp_path):
    import orbax.checkpoint as ocp

    def step(state):
        return state.apply_gradients(grads={"w": p.grad(np.asarray(state.params["w"]))})

    first = TrainState.create(
        apply_fn=None, params={"w": jnp.asarray(p.x0)}, tx=rw.as_optax(rw.fista(p.L), p.g)
    )
    saved = step(step(first))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        copies = [
            checkpointer.restore(tmp_path / "run", first),
            flax.serialization.from_bytes(first, flax.serialization.to_bytes(saved)),
            saved.replace(opt_state=pickle.loads(pickle.dumps(saved.opt_state))),
        ]
    for copy in copies:
        assert_allclose(
            rw.eval_params(step(copy).opt_state)["w"], states(rw.fista(p.L), p.problem, p.x0, 3)[-1].x
        )


STORED = {
    "default": rw.adaptive_rwapg(),
    "fista": rw.fista(p.L),
    "m_fista": rw.m_fista(),
    "estimating": every_method(p.L, p.mu)["estimating"],
}


def test_a_stored_state_with_multipliers_opens_and_goes_on():
    """The file holds params and a state after five of these steps. It must never be written again."""
    optimiser = rw.as_optax(rw.fista(2.0), rw.prox.compose(rw.prox.l1(0.7), jnp.diff))
    saved = (TESTS / "stored" / "optax-1-fused.msgpack").read_bytes()
    x, state = flax.serialization.from_bytes((p.x0, optimiser.init(p.x0)), saved)
    assert state.count == 5 and state.dual.shape == (2 * 9 + 7,)
    for _ in range(60):
        updates, state = optimiser.update(x - p.x0, state, x)
        x = x + updates
    assert_allclose(rw.eval_params(state), rw.prox.tv1d(0.7).prox(p.x0), atol=1e-4)


@pytest.mark.parametrize("name", STORED)
def test_states_stored_in_format_1_open_and_go_on(name):
    """The files hold params and a state after five steps on this LASSO. They must never be written again."""
    optimiser, folder = rw.as_optax(STORED[name], p.g), TESTS / "stored"
    params, state = pickle.loads((folder / f"optax-1-{name}.pickle").read_bytes())
    template = p.x0, optimiser.init(p.x0)
    restored = flax.serialization.from_bytes(template, (folder / f"optax-1-{name}.msgpack").read_bytes())
    chex.assert_trees_all_equal(restored, (params, state))
    assert state.count == 5
    (_, state), _ = train(optimiser, params, squares, 3000, state=state, A=p.A, b=p.b)
    assert_allclose(p.F(np.asarray(rw.eval_params(state))), p.F(p.minimiser()), rtol=1e-7)
    with pytest.raises(ValueError, match="version 2"):
        optimiser.update(params, state._replace(version=np.int32(2)), params)


def test_an_orbax_checkpoint_in_format_1_opens():
    """It holds the same run as the pickle of that name, and must never be written again."""
    import orbax.checkpoint as ocp

    folder, template = TESTS / "stored", (p.x0, rw.as_optax(g=p.g).init(p.x0))
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(folder / "optax-1-default.orbax", jax.tree.map(np.asarray, template))
    chex.assert_trees_all_equal(restored, pickle.loads((folder / "optax-1-default.pickle").read_bytes()))


def test_an_nnx_optimizer(rng):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 fails on JAX 0.12.2.
    model = nnx.Linear(10, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, rw.as_optax(g=p.g), wrt=nnx.Param)
    graph = nnx.graphdef(model)

    def f(model):
        return jnp.sum((model(p.A)[:, 0] - p.b) ** 2) / 2

    @nnx.jit
    def step(model, optimiser):
        value, grads = nnx.value_and_grad(f)(model)
        optimiser.update(model, grads, value=value, grad=grads, value_fn=lambda w: f(nnx.merge(graph, w)))

    for _ in range(200):
        step(model, optimiser)
    (kernel,) = jax.tree.leaves(rw.eval_params(optimiser.opt_state))
    assert_allclose(kernel[:, 0], p.minimiser(), atol=1e-7)
