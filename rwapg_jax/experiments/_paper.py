"""Section 7 of Li and Wang: its problems, figures and table. docs/paper.md explains the choices."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..losses import least_squares
from ..methods._adaptive import adaptive_rwapg
from ..methods._fista import m_fista
from ..methods._free import free_rwapg
from ..methods._method import Method
from ..methods._restart import restart_fista
from ..methods._rwapg import v_fista
from ..problem import Problem
from ..prox import l1
from ._compare import compare
from ._comparison import Comparison
from ._plots import plot_gaps, plot_mu
from ._tables import as_text, write_csv

STARTS, QUICK_STARTS, QUICK_STEPS = 30, 2, 4_000
QUADRATIC_MU = 1e-5
LASSO_WEIGHT = 0.3
LASSO_MU = 7.4e-18  # What the paper gives V-FISTA. The true constant is 0.


def _methods(L: float, mu: float) -> dict[str, Method]:
    return {
        "Free R-WAPG": free_rwapg(),
        "V-FISTA": v_fista(L, mu),
        "M-FISTA": m_fista(L),
        "FISTA, function restart": restart_fista(L, "function"),
        "Default (ours)": adaptive_rwapg(),
    }


def _diagonal_quadratic(x: Array, spectrum: Array) -> Array:
    return jnp.sum(spectrum * x * x) / 2


def _either(x: Array, spectrum: Array, A: Array, b: Array) -> Array:
    return _diagonal_quadratic(x, spectrum) + jnp.sum((A @ x[: A.shape[1]] - b) ** 2) / 2


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])


def _quick(starts: np.ndarray, weight: float, spectrum: Any, A: Any, b: Any) -> tuple[Problem, np.ndarray]:
    """Compilation is most of a quick run, so all four problems are padded with zeros into one form, and
    share one program. The added variables start at 0 and stay there."""
    args = (_padded(spectrum, 1024), _padded(A, 256), b)
    return Problem(_either, l1(weight), args), _padded(starts[:QUICK_STARTS], 1024)


def quadratic(n: int, quick: bool) -> Comparison:
    starts = np.random.default_rng(n).normal(size=(STARTS, n))
    spectrum = np.r_[0, np.linspace(QUADRATIC_MU, 1, n - 1)]
    problem = Problem(_diagonal_quadratic, args=(spectrum,))
    if quick:
        problem, starts = _quick(starts, 0.0, spectrum, np.zeros((64, 1)), np.zeros(64))
    options: Any = {
        "tol": 1e-10,
        "steps": QUICK_STEPS if quick else 20_000,
        "progress": f"quadratic, N = {n}",
    }
    return compare(problem, starts, _methods(1.0, QUADRATIC_MU), optimum=0.0, **options)


def lasso(n: int, quick: bool, frobenius: bool) -> Comparison:
    rng = np.random.default_rng(n)
    A, starts = rng.normal(size=(64, n)), rng.normal(size=(STARTS, n))
    b, L = A @ (-1.0) ** np.arange(n), float(np.linalg.norm(A @ A.T, "fro" if frobenius else 2))
    problem = Problem(least_squares(A, b), l1(LASSO_WEIGHT))
    if quick:
        problem, starts = _quick(starts, LASSO_WEIGHT, np.zeros(1), A, b)
    options: Any = {"tol": 1e-6, "steps": QUICK_STEPS if quick else 30_000, "progress": f"LASSO, 64 x {n}"}
    return compare(problem, starts, _methods(L, LASSO_MU), **options)


def _draw(results: dict[str, Comparison], kind: str, truth: float | None, out: Path) -> None:
    """One figure of ribbons for both sizes, and one of a single run on the larger."""
    from matplotlib.figure import Figure

    chosen = {name: comparison for name, comparison in results.items() if name.startswith(kind)}
    ribbons, single = (Figure(figsize=(11, 4.8), layout="constrained") for _ in range(2))
    for axes, (name, comparison) in zip(ribbons.subplots(1, 2), chosen.items(), strict=True):
        plot_gaps(comparison, axes).set_title(f"{name}: min, median and max over starts")
    left, right = single.subplots(1, 2)
    plot_mu(comparison, ["Free R-WAPG"], left, truth)
    left.set_title(f"{name}: estimates of μ")
    plot_gaps(comparison, right, start=0, normalised=kind != "lasso").set_title("The same run")
    for figure, suffix in ((ribbons, "gaps"), (single, "mu")):
        figure.savefig(out / f"{kind}_{suffix}.png", dpi=100)


def reproduce(out: Path, quick: bool = False, frobenius: bool = False) -> str:
    """Write the figures and numbers to `out`, and return the table."""
    with jax.enable_x64(True):
        results = {f"quadratic {n}": quadratic(n, quick) for n in (256, 1024)}
        results |= {f"lasso 64x{n}": lasso(n, quick, frobenius) for n in (128, 256)}
    _draw(results, "quadratic", QUADRATIC_MU, out)
    _draw(results, "lasso", None, out)
    for name, comparison in results.items():
        comparison.to_csv(out / f"{name.replace(' ', '_')}.csv")
    rows = [{"problem": name, **row} for name, comparison in results.items() for row in comparison.summary()]
    write_csv(out / "summary.csv", list(rows[0]), (row.values() for row in rows))
    return as_text(rows)
