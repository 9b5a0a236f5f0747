"""A progress bar fed from inside a compiled loop."""

import sys
from typing import Any

import jax
from jax import Array

_LONG = 1.0  # seconds, after which a count shows

_bars: list[Any] = []
_counts: list[Any] = []


def is_watched() -> bool:
    """Whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def new_bar(wanted: bool = True, **options: Any) -> Any:
    """A bar that stays quiet unless its output is a terminal or a notebook."""
    from tqdm import tqdm

    return tqdm(disable=not (wanted and is_watched()), **options)


def _update(steps: Array, total: Array, residual: Array, running: Array) -> None:
    if not _bars:
        _bars.append(new_bar(total=int(total), unit="step", desc="rwapg"))
    bar = _bars[0]
    bar.set_postfix_str(f"residual {float(residual):.2e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if not running:
        _bars.pop().close()


@jax.custom_batching.custom_vmap
def _summary(steps: Array, total: Array, residual: Array, running: Array) -> tuple[Array, ...]:
    return steps, total, residual, running


@_summary.def_vmap
def _summarise_lanes(
    size: int, batched: list[bool], *values: Array
) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    """A batch gets one bar, which follows its slowest batch member."""
    return _summary(*(value.max() for value in values)), (False,) * len(values)


def show(steps: Array, total: Array, residual: Array, running: Array) -> None:
    jax.debug.callback(_update, *_summary(*jax.lax.stop_gradient((steps, total, residual, running))))


def show_count(done: Array, total: int, label: str, unit: str) -> None:
    """A bar over so many parts of a program, of which so many are `done`."""

    def update(done: Array) -> None:
        if done == 1 or not _counts:
            _counts[:] = [new_bar(total=total, desc=label, unit=unit, delay=_LONG, leave=False)]
        _counts[0].update(int(done) - _counts[0].n)
        if done == total:
            _counts.pop().close()

    jax.debug.callback(update, done)
