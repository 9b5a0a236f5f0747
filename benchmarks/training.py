"""`rw.proximal` on scikit-learn's handwritten digits (Alpaydin and Kaynak, 1998), in float32.

python benchmarks/training.py [logistic] [network] [pruning] [update]

Every optimiser runs under a cosine decay, at the rate on its grid that gives the least mean F over the seeds.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import header, milliseconds, row, seconds
from sklearn.datasets import load_digits

import rwapg_jax as rw

SEEDS, BATCH = 5, 32
PIXELS, DIGITS = load_digits(return_X_y=True)
A = jnp.asarray(PIXELS[:, PIXELS.std(0) > 0] / 16)


def train(optimiser, loss, params, key, steps):
    def step(carry, key):
        params, state = carry
        grads = jax.grad(loss)(params, jax.random.randint(key, (BATCH,), 0, len(A)))
        updates, state = optimiser.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.split(key, steps))[0][0]


def tuned(build, rates, loss, start, value, steps):
    """The best rate, and the parameters and F of each seed at it."""

    @jax.jit
    def run(rate):
        optimiser = build(lambda k: rate * optax.cosine_decay_schedule(1.0, steps)(k))
        fits = jax.vmap(lambda key: train(optimiser, loss, start(key), key, steps))(
            jax.random.split(jax.random.key(0), SEEDS)
        )
        return fits, jax.vmap(value)(fits)

    runs = {rate: run(rate) for rate in rates}
    rate = min(runs, key=lambda rate: np.nan_to_num(runs[rate][1].mean(), nan=np.inf))
    return rate, *runs[rate]


def proximal_sgd(schedule, g):
    """The usual rule: a gradient step, and then the prox with the same rate."""

    def update(grads, count, params):
        rate = schedule(count)
        return g.prox(params - rate * grads, rate) - params, count + 1

    return optax.GradientTransformation(lambda _: jnp.zeros((), int), update)


def logistic(weight=3e-3, steps=20_000):
    y, g = jnp.asarray(DIGITS >= 5, float), rw.prox.l1(weight)

    def loss(w, rows=slice(None)):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(A[rows] @ w, y[rows]))

    best = rw.minimize(loss, jnp.zeros(A.shape[1]), g)
    ways = {
        "Proximal SGD": (lambda rate: proximal_sgd(rate, g), (0.03, 0.1, 0.3, 1.0)),
        "Ours, SGD": (lambda rate: rw.proximal(optax.sgd(rate), g), (0.03, 0.1, 0.3, 1.0)),
        "Ours, Adam": (lambda rate: rw.proximal(optax.adam(rate), g), (1e-3, 3e-3, 1e-2, 3e-2)),
        "Ours, Lion": (
            lambda rate: rw.proximal(optax.lion(rate, weight_decay=0), g),
            (3e-4, 1e-3, 3e-3, 1e-2),
        ),
    }
    header(
        f"L1-logistic, {int(jnp.sum(best.x == 0))} zeros of {A.shape[1]}",
        "Rate",
        "Wrongly zero or not",
        "F over F*",
    )
    for name, (build, rates) in ways.items():
        rate, fits, values = tuned(build, rates, loss, lambda _: 0 * best.x, lambda w: loss(w) + g(w), steps)
        wrong = jnp.sum((fits == 0) != (best.x == 0)[None], axis=1).mean()
        row(name, rate, f"{wrong:.1f}", f"+{values.mean() / best.value - 1:.3%}")


def network(weight=4e-3, steps=20_000, units=128):
    """A unit's group is its weights in and out."""
    labels = jnp.asarray(DIGITS)
    g = rw.prox.group_l1(
        weight, {"in": np.arange(units)[None], "out": np.arange(units)[:, None], "b": None, "c": None}
    )
    mask = {"in": True, "out": True, "b": False, "c": False}

    def start(key):
        first, second = jax.random.split(jax.random.fold_in(key, 1))
        draw = jax.nn.initializers.lecun_normal()
        return {
            "in": draw(first, (A.shape[1], units)),
            "out": draw(second, (units, 10)),
            "b": jnp.zeros(units),
            "c": jnp.zeros(10),
        }

    def loss(p, rows=slice(None)):
        logits = jax.nn.relu(A[rows] @ p["in"] + p["b"][None]) @ p["out"] + p["c"][None]
        return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]))

    def sizes(p):
        return jnp.sum(p["in"] ** 2, axis=-2) + jnp.sum(p["out"] ** 2, axis=-1)

    def penalised(p, rows=slice(None)):
        return loss(p, rows) + weight * jnp.sum(jnp.sqrt(sizes(p) + 1e-30))

    ways = {
        "Adam on the penalised loss": (optax.adam, penalised),
        "Ours, Adam": (lambda rate: rw.proximal(optax.adam(rate), g, mask=mask), loss),
    }
    header(f"{units} hidden units", "Rate", "Units exactly zero", "F")
    for name, (build, f) in ways.items():
        rate, fits, values = tuned(build, (3e-3, 1e-2, 3e-2), f, start, penalised, steps)
        row(name, rate, f"{jnp.sum(sizes(fits) == 0, axis=1).mean():.1f}", f"{values.mean():.4f}")


def pruning(steps=3000, units=64):
    """Zhu and Gupta's (2017) cubic schedule, over all the weights at once. Pruning by magnitude keeps a
    weight at 0 once it is cut. The last 500 digits are held out."""
    labels, sizes = jnp.asarray(DIGITS), [(A.shape[1], units), (units, 10)]
    total = sum(m * n for m, n in sizes)

    def start(key):
        draw = jax.nn.initializers.lecun_normal()
        weights = [draw(jax.random.fold_in(key, k), size) for k, size in enumerate(sizes)]
        return {"w": weights, "b": [jnp.zeros(n) for _, n in sizes]}

    def logits(p, rows):
        return jax.nn.relu(A[rows] @ p["w"][0] + p["b"][0][None]) @ p["w"][1] + p["b"][1][None]

    def loss(p, rows):
        rows = rows % (len(A) - 500)
        return jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits(p, rows), labels[rows]))

    def error(p):
        return jnp.mean(logits(p, slice(-500, None)).argmax(axis=1) != labels[-500:])

    def kept(count):
        done = jnp.clip((count - 0.1 * steps) / (0.6 * steps), 0, 1)
        return rw.prox.k_sparse(jnp.round(total * (0.05 + 0.95 * (1 - done) ** 3)).astype(int))

    def by_magnitude(rate):
        def update(updates, count, p):
            moved = jax.tree.map(lambda w, u: jnp.where(w == 0, 0, w + u), p["w"], updates["w"])
            return updates | {"w": optax.tree.sub(kept(count).prox(moved, 1.0), p["w"])}, count + 1

        return optax.chain(
            optax.adam(rate), optax.GradientTransformation(lambda _: jnp.zeros((), int), update)
        )

    ways = {
        "By magnitude": by_magnitude,
        "Ours, Adam": lambda rate: rw.proximal(optax.adam(rate), kept, mask={"w": True, "b": False}),
    }
    header("Pruning gradually to 95%", "Rate", "Weights left", "Held-out accuracy", "Its standard error")
    for name, build in ways.items():
        rate, fits, errors = tuned(build, (1e-2, 3e-2, 1e-1), loss, start, error, steps)
        left = sum(jnp.count_nonzero(w) for w in fits["w"]) / SEEDS / total
        row(name, rate, f"{left:.1%}", f"{1 - errors.mean():.1%}", f"{errors.std(ddof=1) / SEEDS**0.5:.1%}")


def update():
    params = {name: jax.random.normal(jax.random.key(k), (500, 500)) for k, name in enumerate("abcd")}
    header("A million parameters", "One update (ms)", "State, in arrays like the parameters")
    for name, optimiser in {
        "Adam": optax.adam(1e-3),
        "Ours": rw.proximal(optax.adam(1e-3), rw.prox.l1(0.1)),
    }.items():

        def step(params, state, grads, optimiser=optimiser):
            updates, state = optimiser.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        carry, jitted = (
            [jax.tree.map(jnp.copy, params), optimiser.init(params)],
            jax.jit(step, donate_argnums=(0, 1)),
        )

        def call(carry=carry, jitted=jitted):
            carry[:] = jitted(*carry, params)
            return carry

        row(name, milliseconds(seconds(call)), f"{optax.tree.size(carry[1]) / optax.tree.size(params):.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (logistic, network, pruning, update)}
    for name in sys.argv[1:] or parts:
        parts[name]()
