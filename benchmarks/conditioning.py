"""Evaluations against L / mu, beside V-FISTA given the true constants.

python benchmarks/conditioning.py [--plot docs/conditioning.png]

f is a quadratic of 1,000 variables, whose eigenvalues are spread evenly in their logarithm and whose
eigenvectors are cosines, so that no diagonal metric helps. g is an L1 norm that holds a tenth of the entries
at zero. A run counts until F - F* has fallen by 1e-10, at the loosest tolerance that gets there.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from harness import header, row

import rwapg_jax as rw

N, FALL = 1000, 1e-10
CONDITIONS = 10.0 ** np.arange(2, 7)


def problem(condition):
    """Q and c such that a chosen x is the minimiser, with the weight 1 / condition; and that x."""
    rng = np.random.default_rng(0)
    basis = scipy.fft.dct(np.eye(N), norm="ortho")
    Q = basis * rng.permutation(np.geomspace(1 / condition, 1, N)) @ basis.T
    best = rng.normal(size=N) * (rng.uniform(size=N) > 0.1)
    slope = np.where(best == 0, rng.uniform(-0.5, 0.5, N), np.sign(best))
    return Q, Q @ best + slope / condition, best


@jax.jit
def solve(method, Q, c, weight, tol):
    return rw.minimize(
        lambda x: x @ Q @ x / 2 - c @ x, jnp.zeros(N), rw.prox.l1(weight), method=method, tol=tol
    )


def evaluations(method, condition):
    Q, c, best = problem(condition)

    def gap(x):
        d = np.asarray(x) - best
        return d @ Q @ d / 2 + (Q @ best - c) @ d + (np.abs(x) - np.abs(best)).sum() / condition

    for tol in condition**-0.5 * 10.0 ** np.arange(-3, -7, -0.25):
        solution = solve(method, Q, c, 1 / condition, tol)
        if gap(solution.x) <= FALL * gap(0 * best):
            return int(solution.steps)
    raise AssertionError(f"{method} did not get there")


def plot(counts, path):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for (name, found), style in zip(counts.items(), ("o-", "s--", "^-."), strict=True):
        ax.loglog(CONDITIONS, found, style, label=name)
    ax.loglog(CONDITIONS, 3 * np.sqrt(CONDITIONS), ":", color="0.5", label="3 √(L/μ)")
    ax.set(xlabel="L/μ", ylabel="evaluations of f and its gradient")
    ax.legend()
    plt.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    methods = {
        "V-FISTA, given L and μ": lambda condition: rw.v_fista(1.0, 1 / condition),
        "The default": lambda _: rw.adaptive_rwapg(),
        "The default, without Newton": lambda _: rw.adaptive_rwapg(newton=False),
    }
    header("L/μ", *(f"{condition:.0e}".replace("e+0", "e") for condition in CONDITIONS))
    counts = {}
    for name, build in methods.items():
        counts[name] = [evaluations(build(float(condition)), condition) for condition in CONDITIONS]
        row(name, *(f"{count:,}" for count in counts[name]))
    if options.plot:
        plot(counts, options.plot)
