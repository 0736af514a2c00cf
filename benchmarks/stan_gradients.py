"""The time that `zv.from_stan` takes on the Stan tutorial's model, and how well it agrees.

python -m benchmarks.stan_gradients rats.stan [rats_model.so]
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
from cmdstanpy import CmdStanModel

import zvframework as zv
from benchmarks.common import print_table


def rows(source: str, library: str | None) -> Iterator[list[object]]:
    data, model = {"N": 150, **zv.datasets.rats()}, CmdStanModel(stan_file=source)
    fit = model.sample(data, seed=1, save_diagnostics=True, show_progress=False)
    saved = zv.read_stan(fit)
    for name, program in {"CmdStan": model, "BridgeStan": library}.items():
        if program is not None:
            start = time.perf_counter()
            draws = zv.from_stan(fit, program, data)
            seconds = time.perf_counter() - start
            gap = np.abs(draws.gradient - saved.gradient) / saved.gradient.std(axis=(0, 1))
            yield [name, f"{seconds:.1f}", f"{gap.max():.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="the tutorial's program")
    parser.add_argument("library", nargs="?", help="what BridgeStan compiled from it")
    heading = ["Through", "Seconds", "Largest error of a gradient, in standard deviations"]
    print_table(heading, rows(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
