"""Value and gradient through a LASSO or L1 logistic solve, against JAXopt at equal gradient accuracy.

The outer function is ||x*||^2 / 2, and its gradient is taken in the penalty's weight. The reference
solves the optimality conditions on the support in NumPy.

python benchmarks/gradients.py
"""

import functools

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from general import MAX_STEPS, cases
from harness import geometric_mean, header, loosest, milliseconds, row, seconds

import rwapg_jax as rw

ACCURACY = 1e-6


def reference(case, args):
    x = np.asarray(rw.minimize(case.f, case.x0, case.penalty(), args=args).x)
    on = np.flatnonzero(x)

    def restricted(v):
        return case.f(v, args[0][:, on], args[1])

    v, signs = x[on], np.sign(x[on])
    for _ in range(3):
        H = np.asarray(jax.hessian(restricted)(v))
        v = v - np.linalg.solve(H, jax.grad(restricted)(v) + case.weight * signs)
    return -v @ np.linalg.solve(H, signs)


def ours(case, weight, args, tol):
    x = rw.minimize(case.f, case.x0, rw.prox.l1(weight), args=args, tol=tol, max_steps=MAX_STEPS).x
    return x @ x / 2


def peer(case, linear_solver, weight, args, tol, linear_tol):
    solve = functools.partial(linear_solver, tol=linear_tol, maxiter=10_000)
    options = {"tol": tol, "maxiter": 30_000, "maxls": 50, "implicit_diff_solve": solve}
    x = (
        jaxopt.ProximalGradient(case.f, jaxopt.prox.prox_lasso, **options)
        .run(jnp.asarray(case.x0), weight, *args)
        .params
    )
    return x @ x / 2


def measure(case):
    args = jax.tree.map(jnp.asarray, case.args)
    exact = reference(case, args)

    def search(function, *more):
        return loosest(
            lambda tol: (function(case.weight, args, tol, *more)[1], tol),
            lambda result: abs(float(result[0]) / exact - 1),
            accuracy=ACCURACY,
            patience=2,
        )

    both, (_, tol), reached = search(jax.jit(jax.value_and_grad(functools.partial(ours, case))))
    assert reached
    forward = jax.jit(functools.partial(ours, case))
    # JAXopt gets the best of two linear solvers at three tolerances.
    attempts = []
    for solver in (jaxopt.linear_solve.solve_normal_cg, jaxopt.linear_solve.solve_bicgstab):
        function = jax.jit(jax.value_and_grad(functools.partial(peer, case, solver)))
        for linear_tol in (1e-7, 1e-10, 1e-13):
            elapsed, _, reached = search(function, linear_tol)
            attempts.append((not reached, elapsed))
            if reached:
                break
    missed, theirs = min(attempts)
    return both, seconds(lambda: forward(case.weight, args, tol)), theirs, not missed


def main():
    jax.config.update("jax_enable_x64", True)
    header("Problem (ms)", "JAXopt", "Ours", "Ours, forward only", "JAXopt / ours")
    ratios = []
    for name, case in cases():
        if isinstance(case.weight, float) and case.x0.ndim == 1:
            both, forward, theirs, reached = measure(case)
            ratios.append(theirs / both)
            row(
                name,
                milliseconds(theirs, reached),
                milliseconds(both),
                milliseconds(forward),
                f"{ratios[-1]:.1f}×",
            )
    print(f"\n{geometric_mean(ratios):.1f}× by geometric mean.")


if __name__ == "__main__":
    main()
