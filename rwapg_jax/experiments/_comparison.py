"""What a comparison found, along steps, evaluations or seconds."""

import dataclasses
import itertools
import os
from typing import Any, NamedTuple

import numpy as np

from ._tables import as_html, as_latex, as_text, write_csv

AXES = ("steps", "evaluations", "gradients", "seconds")


class Runs(NamedTuple):
    """One method's runs, a row for each start. A run that ends early repeats its last entry."""

    value: np.ndarray  # F(x_0), F(x_1), ...
    mu: np.ndarray  # NaN for a method that has none
    steps: np.ndarray
    reached: np.ndarray  # whether ||G_L(y_k)|| fell below tol
    seconds: float  # for the whole batch, compilation apart


def _quantile(costs: np.ndarray, reached: np.ndarray, level: float) -> int | None:
    """Of the cost to arrive. A run that never did counts as endless, so there may be no such number."""
    known = np.sort(costs[reached])
    place = level * (len(costs) - 1)
    return int(np.interp(place, np.arange(len(known)), known)) if int(place) < len(known) else None


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The runs of each method by name, and the F* that gaps are measured from. It prints as its summary.

    Attributes:
        costs: for each method, the `"evaluations"`, `"gradients"` and `"seconds"` so far, shaped like its
            values.
        measures: for each method, your own measures by name, shaped likewise.
        every: the steps from one entry to the next.
        bounds: for each method that has one, its proved bound on F - F* for convex f and g, shaped like its
            values.
    """

    runs: dict[str, Runs]
    optimum: Any  # a number, or with `problem_axis` one for each start
    costs: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    measures: dict[str, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    every: int = 1
    bounds: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def gaps(self, name: str) -> np.ndarray:
        """F(x_k) - F* for each start and entry, floored at rounding level."""
        value = self.runs[name].value
        limits = np.finfo(value.dtype)
        optimum = self.optimum[:, None].astype(value.dtype) if np.ndim(self.optimum) else self.optimum
        return np.maximum(value - optimum, np.maximum(limits.eps * abs(optimum), limits.tiny))

    def first_gaps(self, name: str) -> np.ndarray:
        """A column with F(x_0) - F* for each start. For an infeasible start it is the first finite gap."""
        gap = self.gaps(name)
        return np.take_along_axis(gap, np.isfinite(gap).argmax(axis=1)[:, None], axis=1)

    def log_gaps(self, name: str) -> np.ndarray:
        """log2((F(x_k) - F*) / (F(x_0) - F*)) for each start and entry."""
        return np.log2(self.gaps(name)) - np.log2(self.first_gaps(name))

    def cost(self, name: str, axis: str = "steps") -> np.ndarray:
        """What each start had spent by each entry: steps, evaluations, gradients or seconds."""
        if axis not in AXES:
            raise ValueError(f"axis must be one of {AXES}; got {axis!r}")
        runs = self.runs[name]
        if axis == "steps":
            return np.minimum(self.every * np.arange(runs.value.shape[1]), runs.steps[:, None])
        return self.costs[name][axis]

    def series(self, name: str, measure: str | None = None) -> np.ndarray:
        """One of your measures; by default `log_gaps`."""
        if measure is not None and measure not in self.measures.get(name, {}):
            raise ValueError(f"measure must be one of {list(self.measures.get(name, {}))}; got {measure!r}")
        return self.log_gaps(name) if measure is None else self.measures[name][measure]

    def ribbon(self, name: str, axis: str = "steps", measure: str | None = None) -> np.ndarray:
        """The minimum, median and maximum of `series` over the starts, at the costs `cost(name,
        axis).max(0)`."""
        values, costs = self.series(name, measure), self.cost(name, axis)
        if axis != "steps":
            values = np.stack(
                [v[np.searchsorted(c, costs.max(0), "right") - 1] for v, c in zip(values, costs, strict=True)]
            )
        values = np.sort(values.T.astype(np.result_type(values, np.float32)), axis=1).T
        return np.stack(
            [values[0], (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2, values[-1]]
        )

    def to_csv(self, file: str | os.PathLike[str], axis: str = "steps") -> None:
        """Write each method's ribbons, and the gap and mu of its first run, with a row for each entry. For
        any `axis` but steps, a column gives each method's cost at that row."""
        columns: dict[str, np.ndarray] = {}
        for name, runs in self.runs.items():
            if axis != "steps":
                columns[f"{name} {axis}"] = self.cost(name, axis).max(0)
            series = [*self.ribbon(name, axis), self.log_gaps(name)[0], runs.mu[0]]
            labels = ["min", "median", "max", "first run", "first run mu"]
            for measure in (m for m, values in self.measures.get(name, {}).items() if values.ndim == 2):
                series += list(self.ribbon(name, axis, measure))
                labels += [f"{measure} {label}" for label in labels[:3]]
            columns |= {f"{name} {label}": values for label, values in zip(labels, series, strict=True)}
        texts = [["" if v != v else f"{v:.6g}" for v in values.tolist()] for values in columns.values()]
        last = max(int(runs.steps.max()) for runs in self.runs.values())
        rows = enumerate(itertools.zip_longest(*texts, fillvalue=""))
        write_csv(file, ["step", *columns], ([min(k * self.every, last), *cells] for k, cells in rows))

    def summary(self) -> list[dict[str, Any]]:
        """A row for each method: the quartiles of its steps to the tolerance, how many starts reached that,
        its median F - F* at the end, its time and its evaluations.

        A quartile is `None` if too few runs arrived for it to be known.
        """
        return [
            {
                "method": name,
                "lower quartile": _quantile(runs.steps, runs.reached, 0.25),
                "median steps": _quantile(runs.steps, runs.reached, 0.5),
                "upper quartile": _quantile(runs.steps, runs.reached, 0.75),
                "most steps": int(runs.steps.max()),
                "reached tol": f"{runs.reached.sum()}/{len(runs.reached)}",
                "final gap": float(f"{np.median(self.gaps(name)[:, -1]):.2g}"),
                "seconds": float(f"{runs.seconds:.2g}"),
                "last mu": None if np.isnan(runs.mu).all() else float(f"{np.median(runs.mu[:, -1]):.5g}"),
                "median evaluations": _quantile(self.cost(name, "evaluations")[:, -1], runs.reached, 0.5)
                if self.costs
                else None,
            }
            for name, runs in self.runs.items()
        ]

    def to_latex(self) -> str:
        """The main columns of the summary, as a `tabular` that fits a page and needs no package."""

        def shortened(row: dict[str, Any]) -> dict[str, Any]:
            steps = {
                "25%": row["lower quartile"],
                "median steps": row["median steps"],
                "75%": row["upper quartile"],
            }
            rest = {key: row[key] for key in ("reached tol", "final gap", "seconds")}
            return {"method": row["method"]} | steps | rest

        return as_latex(list(map(shortened, self.summary())))

    def __repr__(self) -> str:
        return as_text(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


def performance_profile(
    comparisons: Any, axis: str = "evaluations", accuracy: float = 1e-6
) -> dict[str, np.ndarray]:
    """Dolan and Moré's (2002) ratios: each method's cost over the best method's, on each start of each
    problem.

    A run has solved its problem once its gap is within `accuracy` of the first. One that never does gets inf.

    Args:
        comparisons: what `compare` gives for many problems, or a list of comparisons of the same methods.
    """
    found = (
        [comparisons]
        if isinstance(comparisons, Comparison)
        else list(getattr(comparisons, "values", lambda: comparisons)())
    )
    if not found or any(list(each.runs) != list(found[0].runs) for each in found):
        raise ValueError("comparisons must hold at least one comparison, and all must be of the same methods")

    def spent(each: Comparison, name: str) -> np.ndarray:
        return np.where(each.log_gaps(name) <= np.log2(accuracy), each.cost(name, axis), np.inf).min(axis=1)

    costs = np.array([np.concatenate([spent(each, name) for each in found]) for name in found[0].runs])
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where(np.isinf(costs), np.inf, np.where(costs == costs.min(0), 1, costs / costs.min(0)))
    return dict(zip(found[0].runs, ratios, strict=True))
