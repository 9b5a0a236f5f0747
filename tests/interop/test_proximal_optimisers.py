"""Every optimiser that optax and optax.contrib export, inside `rw.proximal`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import rwapg_jax as rw

pytestmark = pytest.mark.usefixtures("single_precision")


B = np.array([[3, 0.5, -2], [-0.3, 2.5, 1.8]], np.float32)
ANSWER, STEPS = np.sign(B) * np.maximum(np.abs(B) - 1, 0), 4000
# These are no optimisers, but parts of one.
PARTS = {
    "normalize",
    "differentially_private_aggregate",
    "hutchinson_estimator_diag_hessian",
    "schedule_free_eval_params",
}
FAST = {
    "adadelta",
    "adagrad",
    "lars",
    "dog",
    "dowg",
    "ademamix",
    "mechanize",
}  # These are meant for rates near 1.
SPECIAL = {  # They take no schedule, or wrap another.
    "optimistic_adam": lambda rate: optax.chain(optax.optimistic_adam(1.0), optax.scale_by_schedule(rate)),
    "rprop": lambda rate: optax.rprop(0.03, max_step_size=0.03),
    "sm3": lambda rate: optax.sm3(0.5),
    "split_real_and_imaginary": lambda rate: contrib.split_real_and_imaginary(optax.adam(rate)),
    "mechanize": lambda rate: optax.chain(
        contrib.mechanize(optax.sgd(1.0), weight_decay=0), optax.scale_by_schedule(rate)
    ),
    "reduce_on_plateau": lambda rate: optax.chain(optax.sgd(rate), contrib.reduce_on_plateau(min_scale=1.0)),
    "sam": lambda rate: contrib.sam(optax.sgd(rate), optax.sgd(0.01)),
    "opaque sam": lambda rate: contrib.sam(optax.sgd(rate), optax.sgd(0.01), opaque_mode=True),
    "schedule_free": lambda rate: contrib.schedule_free(optax.sgd(0.03), 0.03),
    "dpsgd": lambda rate: optax.chain(
        optax.stateless(lambda u, _: jax.tree.map(lambda v: v[None], u)), contrib.dpsgd(rate, 100.0, 0.0, 0)
    ),
}
EXPORTED = {
    name: value
    for module in (optax, contrib)
    for name, value in vars(module).items()
    if inspect.isfunction(value) and not name.startswith(("scale_by", "_")) and name not in PARTS
    if "alias" in value.__module__ or module is contrib
}


def f(p):
    return jnp.sum((p["w"] - B) ** 2) / 2


def build(name):
    rate = optax.cosine_decay_schedule(1.0 if name in FAST else 0.03, STEPS)
    if name in SPECIAL:
        return SPECIAL[name](rate)
    options, takes = (
        {"learning_rate": rate, "weight_decay": 0.0},
        inspect.signature(EXPORTED[name]).parameters,
    )
    return EXPORTED[name](**{key: value for key, value in options.items() if key in takes})


def run(optimiser, name, gradient=lambda grad: grad):
    extra = {"sophia": {"obj_fn": f}, "opaque sam": {"grad_fn": lambda p, _: jax.grad(f)(p)}}.get(name, {})

    def step(carry, _):
        p, state = carry
        value, grad = jax.value_and_grad(f)(p)
        values = {} if "sam" in name else {"value": value, "grad": grad, "value_fn": f}
        updates, state = optimiser.update(gradient(grad), state, p, **values, **extra)
        return (optax.apply_updates(p, updates), state), None

    start = {"w": jnp.ones((2, 3))}
    return jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)[0][0]["w"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*EXPORTED, *SPECIAL}))
def test_it_reaches_the_solution_with_exact_zeros(name):
    end = run(rw.proximal(build(name), rw.prox.l1(1.0)), name)
    assert_allclose(end, ANSWER, atol=5e-3)
    assert np.array_equal(end == 0, ANSWER == 0)


def test_a_gradient_for_each_example_is_refused_with_the_cure():
    def examples(grad):
        return jax.tree.map(lambda v: jnp.stack([v, v]), grad)

    with pytest.raises(ValueError, match="differentially_private_aggregate"):
        run(rw.proximal(contrib.dpsgd(0.03, 100.0, 0.0, 0), rw.prox.l1(1.0)), "", examples)
    private = contrib.differentially_private_aggregate(100.0, 0.0, 0)
    end = run(optax.chain(private, rw.proximal(optax.sgd(0.03), rw.prox.l1(1.0))), "", examples)
    assert_allclose(end, ANSWER, atol=1e-3)
