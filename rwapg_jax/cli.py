"""The `rwapg` command."""

import argparse
import gc
from collections.abc import Sequence
from pathlib import Path

from ._plotting import require_matplotlib
from .experiments._paper import reproduce

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="rwapg", description="A proximal gradient solver for JAX.")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "reproduce", help="run the experiments of the R-WAPG paper, and write figures and CSV files"
    )
    command.add_argument("--quick", action="store_true", help="2 starts, not 30, and at most 4,000 steps")
    command.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    command.add_argument(
        "--frobenius",
        action="store_true",
        help="take the LASSO's L from the Frobenius norm, as the paper did",
    )
    options = parser.parse_args(argv)
    try:
        require_matplotlib()
        options.out.mkdir(parents=True, exist_ok=True)
    except ImportError as error:
        parser.error(str(error))
    except OSError as error:
        parser.error(f"--out {options.out}: {error.strerror}")
    gc.freeze()  # Tracing sets off many collections, which need not walk all of JAX each time.
    print(reproduce(options.out, options.quick, options.frobenius))
    print(f"\nFigures and CSV files are in {options.out}")
