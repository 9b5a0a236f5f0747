"""Problems, and NumPy transcriptions that share no code with the package."""

import contextlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import rwapg_jax as rw

TESTS = Path(__file__).parent
ROOT = TESTS.parent

slow = pytest.mark.slow
quiet = pytest.mark.filterwarnings("ignore::rwapg_jax.ConvergenceWarning")


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def by_dtype(dtype, single, double):
    return single if dtype is np.float32 else double


@contextlib.contextmanager
def compilations():
    """The names of the solver's programs that XLA compiles meanwhile."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "solver" in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def diabetes():
    A, b = load_diabetes(return_X_y=True)
    return A, b - b.mean()


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


class Lasso:
    """A small LASSO in NumPy. All have one shape, so the tests share compiled programs."""

    def __init__(self, seed=0, weight=0.5):
        rng = np.random.default_rng(seed)
        self.A, self.b, self.x0 = rng.normal(size=(20, 10)), rng.normal(size=20), rng.normal(size=10)
        self.A[:, 1] = self.A[:, 0] + 0.2 * self.A[:, 1]
        self.weight, self.args = weight, (self.A, self.b)
        self.mu, *_, self.L = np.linalg.eigvalsh(self.A.T @ self.A)
        self.g = rw.prox.l1(weight)
        self.problem = rw.Problem(squares, self.g, self.args)

    def f(self, x):
        return np.sum((self.A @ x - self.b) ** 2) / 2

    def grad(self, x):
        return self.A.T @ (self.A @ x - self.b)

    def F(self, x):
        return self.f(x) + self.weight * np.abs(x).sum()

    def T(self, y, L):
        return soft(y - self.grad(y) / L, self.weight / L)

    def D(self, x, y):
        return self.f(x) - self.f(y) - self.grad(y) @ (x - y)

    def minimiser(self):
        x = np.zeros(10)
        for _ in range(2000):
            for j in range(10):
                curvature = self.A[:, j] @ self.A[:, j]
                x[j] = soft(x[j] - self.grad(x)[j] / curvature, self.weight / curvature)
            if np.abs(x - self.T(x, self.L)).max() < 1e-15:
                break
        return x

    def solve(self, x0=None, **options):
        return rw.minimize(squares, self.x0 if x0 is None else x0, self.g, args=self.args, **options)


def every_method(L, mu):
    return {
        "default": rw.adaptive_rwapg(),
        "free": rw.free_rwapg(),
        "ista": rw.ista(),
        "fista": rw.fista(L),
        "m_fista": rw.m_fista(),
        "restart_function": rw.restart_fista(L, rule="function"),
        "restart_gradient": rw.restart_fista(),
        "chambolle_dossal": rw.chambolle_dossal(L),
        "v_fista": rw.v_fista(L, mu),
        "pogm": rw.pogm(L),
        "greedy": rw.greedy_fista(L),
        "adapg": rw.adapg(),
        "estimating": rw.rwapg(rw.schedules.nesterov(), L, mu, "estimating"),
    }


METHODS = list(every_method(1.0, 0.5))


def states(method, problem, x0, steps):
    """The first state, and the state after each step."""
    state, step = method(problem, x0)
    result = [state]
    for _ in range(steps):
        result.append(step(result[-1])[0])
    return result


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
