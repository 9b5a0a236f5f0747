"""Cross-validation of a penalised linear model."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._duality import Shrinking, knows_dual_norm, largest_weight, prohibitive_weight, shrinking, total_pull
from ._folds import fold_masks
from ._jax import checks, interrupts, tree
from ._jax import progress as bars
from ._jax.compiling import call_compiled, own_rules
from ._jax.devices import on_cpu
from ._jax.layout import split
from ._jax.matrices import Matrix
from ._jax.precision import full_precision
from ._jax.scalars import first_of
from ._jax.struct import Struct, abbreviated, is_concrete
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame, on_coefficients
from ._paths import checked_lambdas, prepare_path, sweep
from ._solvers.request import Request
from ._solving import MAX_STEPS
from .losses._linear import LinearLoss
from .losses._padding import padded
from .losses._smooth import Point
from .methods._method import Method
from .problem import Problem
from .prox._base import is_family, peak
from .prox._combine import Weighted
from .prox._entrywise import l1
from .prox._sums import is_set
from .solution import Solution
from .status import ConvergenceWarning, Status

_POINTS, _DECADES = 100, 3  # of the grid, as in scikit-learn
_SHRUNK = 1e-3  # A grid for a penalty that makes no zeros starts where this share of a fit is left.
_WIDE_DECADES = 8  # and goes down so far
_SPREAD = 100  # `_DECADES` suit columns whose scales differ by up to this factor.
_DEEPENINGS = 2  # of a grid whose last point was the best
_FALLING = 0.01  # A score that fell by this share of itself over the grid's last quarter may fall further.
# On separable classes the score falls for ever, and each fit is slower than the last. Below this share of the
# empty model's score, no held-out row is left to gain.
_SEPARATED = 0.05
_BEYOND = 1e3  # With terms, a weight this many times the steepest slope of f stands in for an infinite one.


class CrossValidation(Struct):
    """The result of `cross_validate`. Every lambda is on the scale of the whole loss.

    Attributes:
        lambdas: the grid.
        scores: for each fold and lambda, the held-out loss for a unit of weight; NaN where the fit failed.
        mean_score: over the folds. It is NaN if one of them failed, and that lambda is not chosen.
        standard_error: of that mean.
        best_lambda: that of the least mean score.
        lambda_1se: the largest whose mean score is within one standard error of the least.
        refit: the `Solution` on all the data at `best_lambda`.
        refit_1se: and at `lambda_1se`.
        path: the solutions on all the data, with a leading axis over `lambdas`.
        fold_paths: those of the folds, with leading axes over folds and `lambdas`, and no multipliers.
    """

    lambdas: Array
    scores: Array
    mean_score: Array
    standard_error: Array
    best_lambda: Array
    lambda_1se: Array
    refit: Solution
    refit_1se: Solution
    path: Solution
    fold_paths: Solution

    @property
    def failed(self) -> Array:
        """For each fold and lambda, whether the fit did not converge or has no score."""
        return self.scores != self.scores

    def plot(self, axes: Any = None) -> Any:
        """Draw the mean score against lambda, with its standard error. Returns the matplotlib axes."""
        from ._plotting import plot_scores

        return plot_scores(self, axes)

    def __repr__(self) -> str:
        shown = f"best_lambda={abbreviated(self.best_lambda)}, lambda_1se={abbreviated(self.lambda_1se)}"
        failed = (
            f", failed={int(np.isnan(self.scores).sum())}"
            if isinstance(self.scores, Array) and is_concrete(self.scores)
            else ""
        )
        return f"CrossValidation({shown}{failed}, refit={self.refit!r})"


def _reweighted(loss: LinearLoss, factors: Array) -> LinearLoss:
    assert loss.weight is not None
    return loss.replace(
        weight=loss.weight * factors.reshape(-1, *[1] * (loss.weight.ndim - 1)).astype(loss.weight.dtype)
    )


def _mass(loss: LinearLoss) -> Array:
    return jnp.sum(loss.weight)  # type: ignore[arg-type]


def _score(loss: LinearLoss, train: Array, test: Array, x: Tree) -> Array:
    """Cox's likelihood does not part by samples, so it is scored by what the held-out ones add to it (Verweij
    and van Houwelingen, 1993). A norm is of the mean square."""
    point, held = Point(x, loss.image(x)), _reweighted(loss, test)
    if loss.additive:
        return _reweighted(held, jnp.full_like(test, 1 / _mass(held))).value(point)
    return (
        _reweighted(loss, jnp.maximum(train, test)).value(point) - _reweighted(loss, train).value(point)
    ) / _mass(held)


def _decades_of_scale(loss: LinearLoss, x: Tree) -> Scalar:
    """A column enters the model at a weight in proportion to its scale, so the grid must span those too."""
    if not isinstance(loss.A, Matrix):
        return 0
    rows = loss.weigh(jnp.ones(loss.target.shape, loss.dtype(x))).reshape(len(loss.target), -1).mean(axis=1)
    logs = jnp.log10(loss.split(loss.column_curvatures(rows, x))[0]) / 2
    decades = jnp.max(logs) - jnp.min(logs, initial=np.inf, where=logs > -np.inf)
    return jnp.where(decades > np.log10(_SPREAD), decades, 0)


def _grid(request: Request, loss: LinearLoss, sizing: Any, x: Tree, pull: Tree, deeper: Array) -> Array:
    """From the fit at a very large weight, and the pull on its coefficients. It goes `deeper` by so many
    decades."""
    if isinstance(sizing, Shrinking):
        top, shrunk = (shrinking(loss, sizing, x, pull, share) for share in (0.0, _SHRUNK))
        top, decades = tree.where(top < np.inf, (top, _DECADES), (shrunk, _WIDE_DECADES))
    elif sizing is not None:
        top, decades = largest_weight(sizing, x, pull), _DECADES
    else:
        top, decades = _BEYOND * peak(pull), _WIDE_DECADES
    decades += deeper + _decades_of_scale(loss, x)
    return request.objective.number(top * 10 ** (-decades * jnp.linspace(0, 1, _POINTS)))


def _choose(lambdas: Array, scores: Array) -> tuple[Array, ...]:
    """The mean scores and their errors, and the places of the two lambdas. If a fold failed at every lambda,
    the others must decide."""
    mean = jnp.mean(scores, axis=0)
    error = jnp.std(scores, axis=0, ddof=min(1, len(scores) - 1)) / len(scores) ** 0.5
    usable = jnp.any(~jnp.isnan(scores), axis=1, keepdims=True)
    ranked = jnp.nan_to_num(jnp.mean(scores, axis=0, where=usable), nan=np.inf, posinf=np.inf)
    best = jnp.argmin(ranked)
    near = ranked <= ranked[best] + jnp.nan_to_num(error[best])
    return mean, error, best, jnp.argmax(jnp.where(near, lambdas, -1))


def _validate(
    request: Request,
    start: Tree,
    frame: Frame,
    family: Any,
    loss: LinearLoss,
    masks: Tree,
    lambdas: Array | None,
    sizing: Any,
    deeper: Array,
    shows: bool,
) -> CrossValidation:
    """A job is a path: with no grid, first one that finds the null fit; then all the data; then each fold.
    Each fold's loss is scaled up to the weight of the whole, which scales lambda to the fold."""
    train, test = (mask.astype(request.objective.dtype) for mask in masks)
    finds_grid, inner = lambdas is None, frame.replace(layout=None)
    plain_start = frame.plain(start)
    # The folds share the centring of the whole, which changes only the intercept.
    centred = loss if frame.means is None else loss.centred(plain_start)[0]
    jobs = jnp.concatenate([jnp.ones((1 + finds_grid, train.shape[1]), train.dtype), train])

    def fit(lambdas: Array, rows: Array) -> Solution:
        share = _mass(_reweighted(centred, rows)) / _mass(centred)
        return sweep(
            request.replace(
                objective=request.objective.with_loss(
                    _reweighted(centred.uncentred(), rows / share), split(frame.layout, start)
                )
            ),
            start,
            frame,
            lambdas,
            family,
        )

    def job(lambdas: Array, inputs: tuple[Array, Array]) -> tuple[Array, Solution]:
        k, rows = inputs
        fits = fit(lambdas, rows)
        if shows:
            bars.show_count(k + 1, len(jobs), "cross-validation", "path")
        if finds_grid:
            x, multipliers = jax.tree.map(lambda v: v[0], lax.stop_gradient((fits.x, fits.multipliers)))
            x = inner.adopt(x, Frame())
            slopes = tree.scale(-1, centred.split(centred.value_and_grad(Point(x, centred.image(x)))[1])[0])
            pull = slopes if sizing is None else total_pull(multipliers)
            lambdas = lax.cond(
                k == 0,
                lambda: _grid(*lax.stop_gradient((request, centred, sizing, x, pull, deeper))),
                lambda: lambdas,
            )
        return lambdas, fits

    if lambdas is None:
        x = split(frame.layout, start)
        steepest = lax.stop_gradient(peak(centred.value_and_grad(Point(x, centred.image(x)))[1]))
        lambdas = jnp.full(
            _POINTS,
            request.objective.number(
                first_of((request.objective.exact, prohibitive_weight(x)), otherwise=_BEYOND * steepest)
            ),
        )
    lambdas, places = request.objective.number(lambdas), jnp.arange(len(jobs), dtype=np.int32)
    job, first_fold = jax.jit(job), 1 + finds_grid  # It is traced once.

    def filed(k: Array, carry: tuple[Array, Solution, Solution]) -> tuple[Array, Solution, Solution]:
        """Paths may be as large as the data, so each is written where it will stay."""
        lambdas, fits = job(carry[0], (k, jobs[k]))
        place = jnp.maximum(k - first_fold, 0)
        folds = jax.tree.map(lambda a, v: a.at[place].set(v), carry[2], fits.replace(multipliers=None))
        return lambdas, tree.where(k < first_fold, fits, carry[1]), folds

    if on_cpu():  # There a batch only makes every fold wait for the slowest.
        blank = tree.zeros_like(jax.eval_shape(job, lambdas, (places[0], jobs[0]))[1])
        blanks = jax.tree.map(
            lambda v: jnp.broadcast_to(v, (len(train), *v.shape)), blank.replace(multipliers=None)
        )
        lambdas, whole, folds = lax.scan(lambda c, k: (filed(k, c), None), (lambdas, blank, blanks), places)[
            0
        ]
    else:
        lambdas = job(lambdas, (places[0], jobs[0]))[0] if finds_grid else lambdas
        fits = jax.vmap(fit, (None, 0))(lambdas, jobs[int(finds_grid) :])
        if shows:  # The folds end together.
            bars.show_count(len(jobs) + 0 * fits.steps[0, 0], len(jobs), "cross-validation", "path")
        whole = jax.tree.map(lambda v: v[0], fits)
        folds = jax.tree.map(lambda v: v[1:], fits.replace(multipliers=None))

    def scored(inputs: Tree) -> Array:
        return jax.vmap(lambda x: _score(centred, inputs[0], inputs[1], inner.adopt(x, Frame())))(inputs[2])

    scores = jnp.where(folds.converged, lax.map(scored, (train, test, folds.x)), np.nan)
    mean, error, *chosen = _choose(lambdas, scores)
    refits = (jax.tree.map(lambda v, k=k: v[k], whole) for k in chosen)
    return CrossValidation(lambdas, scores, mean, error, *(lambdas[k] for k in chosen), *refits, whole, folds)  # type: ignore[call-arg, arg-type]


def _sizing(loss: LinearLoss, g: Any, request: Request, x0: Tree) -> Any:
    """What finds the top of the grid: a norm, a prox to bisect on, or `None` where there is no exact prox."""
    penalty = on_coefficients(Problem(loss, g(1.0) if is_family(g) else g).g, loss)
    if penalty is None:
        raise ValueError("g must leave the intercept unpenalised, unless lambdas is given")
    if not is_family(g) and knows_dual_norm(penalty):
        return penalty
    if penalty._split(loss.split(x0)[0])[1] or not loss.smooth:
        return None
    return Shrinking.of(
        lambda factor: (
            on_coefficients(Problem(loss, g(factor)).g, loss) if is_family(g) else Weighted(penalty, factor)
        ),
        loss.split(x0)[0],
    )


def _report(result: CrossValidation) -> None:
    failed, statuses = np.isnan(result.scores), np.asarray(result.fold_paths.status)
    if failed.any():
        status = Status(statuses[failed][0])
        warnings.warn(
            f"{failed.sum()} of {failed.size} fits failed, in the folds "
            f"{np.flatnonzero(failed.any(axis=1)).tolist()}, and their "
            f"scores are NaN. {status.message if status else 'The held-out loss is not a number.'}",
            ConvergenceWarning,
            stacklevel=6,
        )
    if np.asarray(result.refit.status) != Status.CONVERGED:
        warnings.warn(
            f"The refit has not converged. {result.refit.message}", ConvergenceWarning, stacklevel=6
        )


def cross_validate(
    loss: LinearLoss,
    lambdas: Any = None,
    g: Any = None,
    folds: Any = 5,
    *,
    x0: Tree = None,
    method: Method | None = None,
    tol: Scalar = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> CrossValidation:
    """Choose lambda for `loss + lambda g` by cross-validation, in one compiled call.

    Args:
        loss: a linear model from `rw.losses`.
        lambdas: on the scale of the whole loss. By default 100, falling from `lambda_max` to a thousandth of
            it, or further if the columns differ much in scale. Outside `jit` that grid is deepened while its
            last point is clearly the best.
        g: as for `path`: the penalty at lambda = 1, by default `l1(1.0)`, or a function from lambda to one.
        folds: their number, to which rows are dealt in turn, class by class; a label for each row; a mask of
            the held-out rows for each fold; or a pair of such arrays, for training and for holding out, which
            may count a row several times.
        x0: the first start. It is needed where A is a function.
        progress: whether a long run shows a bar, on a terminal or in a notebook.
    """
    for extra in range(_DEEPENINGS + 1):
        found = _on_one_grid(loss, lambdas, g, folds, x0, method, tol, max_steps, progress, _DECADES * extra)
        if lambdas is not None or not is_concrete(found.scores) or not _is_falling(loss, found):
            return found
        scores = np.asarray(found.mean_score)
        if not scores[-_POINTS // 4] - scores[-1] > np.asarray(found.standard_error)[-1]:
            break  # A deeper grid would only follow the noise of the folds.
    warnings.warn(
        "The least weight of the grid was the best. Try smaller ones, or standardise the columns.",
        stacklevel=2,
    )
    return found


def _is_falling(loss: LinearLoss, found: CrossValidation) -> bool:
    """Whether a smaller lambda than the grid has might score much better."""
    scores, lambdas = np.asarray(found.mean_score), np.asarray(found.lambdas)
    fall = scores[-len(scores) // 4] - scores[-1]
    is_perfect = fall < _FALLING**4 * (scores[0] - scores[-1])
    is_separated = not loss.measured_target and loss.additive and 0 < scores[-1] < _SEPARATED * scores[0]
    is_last = np.asarray(found.best_lambda) <= lambdas[-1]
    return bool(is_last and fall > _FALLING * abs(scores[-1]) and not (is_perfect or is_separated))


@own_rules()
@full_precision()
def _on_one_grid(
    loss: LinearLoss,
    lambdas: Any,
    g: Any,
    folds: Any,
    x0: Tree,
    method: Method | None,
    tol: Scalar,
    max_steps: int,
    progress: bool,
    deeper: float,
) -> CrossValidation:
    """`cross_validate`, whose default grid goes `deeper` by so many decades."""
    if not isinstance(loss, LinearLoss):
        raise TypeError(
            f"loss must be a linear model from rw.losses, such as least_squares; got {loss!r:.80}"
        )
    g, x0, masks = l1(1.0) if g is None else g, loss.start() if x0 is None else x0, fold_masks(loss, folds)
    loss = padded(loss)
    extra = len(loss.target) - masks[0].shape[1]
    masks = tuple((np if is_concrete(mask) else jnp).pad(mask, ((0, 0), (0, extra))) for mask in masks)
    if lambdas is None and not is_family(g) and is_set(Problem(loss, g).g):
        lambdas = [0.0]  # A constraint has no weight to choose.
    request, start, frame, family = prepare_path(loss, g, (), x0, method, tol, max_steps)
    x0 = checks.variable(x0)
    sizing = _sizing(loss, g, request, x0) if lambdas is None else None
    lambdas = None if lambdas is None else checked_lambdas(lambdas)
    if lambdas is not None and not len(lambdas):
        raise ValueError("lambdas must hold at least one weight")
    bound = Problem(loss, g(1.0) if is_family(g) else g)._bind(x0)[0].f
    with interrupts.deadline() as deadline:
        given = (
            request.replace(deadline=deadline),
            start,
            frame,
            family,
            bound,
            masks,
            lambdas,
            sizing,
            np.float32(deeper),
        )
        result = call_compiled(
            _validate, *given, shows=bool(progress) and deadline is not None and bars.is_watched()
        )
        if is_concrete(result.scores):
            _report(result)
    return result
