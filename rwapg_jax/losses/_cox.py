"""Cox's proportional hazards."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, on_device
from .._jax.labels import column_labels
from .._jax.matrices import coordinates
from .._jax.struct import is_concrete, static
from .._jax.tables import refuse_gaps
from ._linear import SATURATION, LinearLoss, with_rows_checked


def _running_sums(terms: Array, logs: Array) -> Array:
    """sum(terms[j] exp(logs[j] - logs[i])) over j <= i, for rising logs. Each pass doubles the span
    summed."""

    def earlier(v: Array, span: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.pad(v, (len(v), 0)), len(v) - span, len(v))

    def double(carry: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], None]:
        sums, decay = carry
        return (sums + decay * earlier(sums, span), decay * earlier(decay, span)), None

    spans: Any = 2 ** np.arange((len(terms) - 1).bit_length(), dtype=np.int32)
    return lax.scan(double, (terms, jnp.exp(-jnp.diff(logs, prepend=logs[:1]))), spans)[0][0]


class Cox(LinearLoss):
    """The target is `event`. In `order`, times fall, so a sample's risk set is all up to the `last` that ties
    with it."""

    order: Array
    first: Array
    last: Array
    timed: Array  # whether every time was a number
    efron: bool = static()

    target_name = "event"
    measured_target = additive = False
    saturates = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("event", "0 or 1, or booleans", lambda e: (e == 0) | (e == 1), (self.target,))
        yield Rule("time", "free of NaN", lambda timed: timed, (self.timed,))

    def with_rows(self, rows: int) -> Self:
        more = np.arange(len(self.order), rows, dtype=np.int32)
        return self.replace(**{name: np.r_[getattr(self, name), more] for name in ("order", "first", "last")})

    def weigh(self, terms: Array) -> Array:
        """Weights enter the risk sets, and so are inside the terms."""
        return terms

    def _weights(self, z: Array) -> Array:
        return jnp.ones_like(z) if self.weight is None else tree.like(self.weight, z)

    def terms(self, z: Array) -> Array:
        """In order of time. Among tied events, Efron's k-th of d leaves out k / d of their risk. Each has
        their mean weight, as in Therneau's `survival`."""
        weight, z = self._weights(z)[self.order], z[self.order]
        events = tree.like(self.target, z)[self.order] * weight
        # Each risk set is counted from its own greatest z, so that one high risk makes no other underflow.
        fixed = lax.stop_gradient(z)
        top = lax.cummax(jnp.where(weight > 0, fixed, jnp.min(jnp.where(weight > 0, fixed, np.inf))))[
            self.last
        ]
        z = jnp.where(weight > 0, z - top, 0)
        risk = weight * jnp.exp(z)
        at_risk, share = _running_sums(risk, top)[self.last], events
        if self.efron:

            def of_ties(values: Array) -> Array:
                return jax.ops.segment_sum(values, self.last, len(z), indices_are_sorted=True)[self.last]

            died = (events > 0).astype(z.dtype)
            before, count = jnp.cumsum(died) - died, jnp.maximum(of_ties(died), 1)
            at_risk -= died * (before - before[self.first]) / count * of_ties(died * risk)
            share = died * of_ties(events) / count
        return share * jnp.log(jnp.where(events > 0, at_risk, 1)) - events * z

    def slopes(self, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self.terms(z)))(z)

    def curvatures(self, z: Array) -> Array:
        """Each sample's expected number of events, which bounds its own curvature."""
        return jnp.maximum(self.slopes(z) + self._weights(z) * tree.like(self.target, z), 0)

    def _rivals(self, z: Array) -> tuple[Array, Array]:
        """For each sample, the latest other event at which it was at risk, or else itself. Also whether the
        two are tied events, of which each is at risk at the other."""
        count, places = len(z), jnp.arange(len(z), dtype=np.int32)
        counted = self._weights(z)[self.order] > 0
        died = counted & (self.target[self.order] > 0)
        following = jnp.append(lax.cummin(jnp.where(died, places, count), reverse=True), count)
        rival = following[jnp.where(died, places + 1, self.first)]
        rival, back = (
            jnp.where(counted & (rival < count), rival, places),
            jnp.zeros_like(places).at[self.order].set(places),
        )
        return self.order[rival][back], (died & (rival <= self.last))[back]

    def margins(self, dz: Array) -> Array:
        return dz[self._rivals(dz)[0]] - dz

    def saturated(self, z: Array) -> Array:
        return (self.margins(z) > SATURATION) & ~self._rivals(z)[1]

    def conjugate_terms(self, u: Array) -> Array:
        raise ValueError("loss is Cox's, for which no duality gap is known")


@with_rows_checked
def cox(
    A: Any,
    time: Any,
    event: Any,
    ties: str = "efron",
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""Minus the log of Cox's partial likelihood. It sorts the times once, and an evaluation then costs n log
    n.

    $$\sum_{i:\ \text{event}} \log \sum_{j:\ t_j \ge t_i} e^{z_j} - z_i$$

    Source: Cox (1972), with Efron's (1977) or Breslow's (1974) rule for ties.

    Args:
        event: 1 where `time` is that of the event, and 0 where it was censored.
        ties: `"efron"` or `"breslow"`.
        intercept: has no effect on the likelihood, and so stays where it starts.
    """
    if ties not in ("efron", "breslow"):
        raise ValueError(f'ties must be "efron" or "breslow"; got {ties!r}')
    time, event = checks.as_floats(time, "time"), on_device(event, "event")
    if time.ndim != 1 or time.shape != event.shape:
        raise ValueError(
            f"time and event must be vectors of one length; got shapes {time.shape} and {event.shape}"
        )
    xp: Any = np if is_concrete(time) else jnp
    order = xp.argsort(-xp.asarray(time), stable=True)
    rising = -xp.asarray(time)[order]
    places = order, xp.searchsorted(rising, rising), xp.searchsorted(rising, rising, side="right") - 1
    named = {
        name: jax.device_put(v.astype(np.int32))
        for name, v in zip(("order", "first", "last"), places, strict=True)
    }
    refuse_gaps(A, "A")
    columns = column_labels(A)
    if not callable(A) and coordinates(A, "A") is None:  # Centring changes no risk beside another.
        A = checks.as_floats(A, "A")
        A = A - A.mean(axis=0, keepdims=True)
    loss = Cox.build(
        A,
        event,
        sample_weight,
        offset,
        intercept,
        timed=~xp.isnan(rising).any(),
        efron=ties == "efron",
        **named,
    )
    return loss.replace(columns=columns)
