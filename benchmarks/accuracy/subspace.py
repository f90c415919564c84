"""Subspace identification (PBSID) against the high-gain filter of `fit`, on data that neither has seen.

python benchmarks/accuracy/subspace.py DATA_FOLDER
"""

import argparse
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agent.diagnosis.fitting.realisation import run
from agent.diagnosis.fitting.training import prepare
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.bank import identify
from plants.catalogue import PLANTS

PASTS = (2, 5, 10, 20, 32)
RIDGES = (1e-6, 1e-3, 3e-2, 0.3)
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
SETTLING = 60  # held-out samples that are not scored
STEP_SAMPLES = 16


def regress(x: Array, y: Array, ridge: float = 1e-8) -> Array:
    return np.linalg.solve(x.T @ x + ridge * len(x) * np.eye(x.shape[1]), x.T @ y).T.astype(float)


def pbsid(z: Array, outputs: int, past: int, ridge: float) -> dict[int, Filter]:
    """The stable predictors by order. z is (samples, tags), outputs first.

    A long autoregression gives what the past says of the future. Its leading singular vectors are the states, and
    two more regressions give y(k) from x(k) and u(k), and x(k+1) from x(k) and z(k).
    """
    tags = z.shape[1]
    history = np.hstack([z[past - age : len(z) - age] for age in range(1, past + 1)])
    now = np.column_stack([z[past:], np.ones(len(history))])
    markov = regress(np.hstack([history, now[:, outputs:]]), now[:, :outputs], ridge)[:, : past * tags]
    future = history @ np.vstack([np.pad(markov[:, k * tags :], ((0, 0), (0, k * tags))) for k in range(past)]).T
    energies, directions = np.linalg.eigh(future.T @ future / len(future))
    kept = np.flatnonzero(energies > 1e-12 * energies[-1])[::-1]
    states = future @ directions[:, kept] / np.sqrt(energies[kept])
    filters = {}
    for order in sorted({min(order, len(kept)) for order in ORDERS}):
        x = states[:, :order]
        read, feed = np.hsplit(regress(np.hstack([x, now[:, outputs:]]), now[:, :outputs]), [order])
        psi, drive = np.hsplit(regress(np.hstack([x, now])[:-1], x[1:]), [order])
        if np.abs(np.linalg.eigvals(psi)).max() < 1:
            filters[order] = Filter(psi, drive, -read, np.hstack([np.eye(outputs), -feed]))
    return filters


def residuals(filter_: Filter, z: Array, products: tuple[tuple[int, int], ...] = ()) -> Array:
    return run(filter_, np.column_stack([z, *(z[:, a] * z[:, b] for a, b in products), np.ones(len(z))]))[0]


def error(held_out: Array) -> float:
    """The geometric mean over the outputs of the root-mean-square residual."""
    return float(np.exp(np.log((held_out**2).mean(axis=0)).mean() / 2))


def best_subspace(z: Array, outputs: int) -> Filter:
    """Past, ridge and order are chosen on the last quarter of the record, then fitted on all of it."""
    cut = len(z) * 3 // 4
    trials = [
        (error(residuals(filter_, z[cut - SETTLING :])[SETTLING:]), past, ridge, order)
        for past, ridge in product(PASTS, RIDGES)
        if past * z.shape[1] < cut
        for order, filter_ in pbsid(z[:cut], outputs, past, ridge).items()
    ]
    refits = (pbsid(z, outputs, past, ridge).get(order) for _, past, ridge, order in sorted(trials))
    return next(filter_ for filter_ in refits if filter_)


def step_strength(filter_: Filter, held_out: Array) -> float:
    """A matched filter's answer to a 2-sigma step, over its RMS answer to `held_out`: geometric mean over outputs."""
    outputs, strengths = held_out.shape[1], []
    precision = np.linalg.inv(held_out.T @ held_out / len(held_out))
    windows = sliding_window_view(held_out, STEP_SAMPLES, axis=0)
    for output in range(outputs):
        step = np.zeros((1 + STEP_SAMPLES, filter_.feed.shape[1]))
        step[1:, output] = 2
        signature = run(filter_, step)[0][1:, :outputs]
        match = signature @ precision
        noise = np.einsum("sot,to->s", windows, match)
        strengths.append((match * signature).sum() / np.sqrt((noise**2).mean()))
    return float(np.exp(np.log(strengths).mean()))


def records(folder: Path) -> Iterator[tuple[str, Array, Roles]]:
    def named(name: str, outputs: Array, inputs: Array) -> tuple[str, Array, Roles]:
        names = [tuple(f"{kind}{i}" for i in range(part.shape[1])) for kind, part in (("y", outputs), ("u", inputs))]
        return name, np.hstack([outputs, inputs]), Roles(names[0], names[1], ())

    for name, first_input, first_output in (
        ("glassfurnace", 1, 4),
        ("dryer2", 1, 4),
        ("winding", 0, 5),
        ("steamgen", 1, 5),
    ):
        table = np.loadtxt(folder / "daisy" / f"{name}.dat")
        yield named(name, table[:, first_output:], table[:, first_input:first_output])
    table = np.loadtxt(folder / "skab/anomaly-free/anomaly-free.csv", delimiter=";", skiprows=1, usecols=range(1, 9))
    yield named("SKAB", np.delete(table, 6, axis=1), table[:, 6:7])
    table = np.loadtxt(folder / "tep/d00_te.dat")
    yield named("Tennessee Eastman", table[:, :22], table[:, 41:])
    plant = PLANTS["exchanger"]()
    roles = Roles(tuple(plant.outputs), tuple(plant.inputs), tuple(plant.controlled))
    yield "exchanger", np.array(list(islice(plant.simulate((), 1, True), 8640))), roles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds daisy/, skab/ and tep/")
    folder = parser.parse_args().folder
    print("| record | error, `fit` | error, subspace | step, `fit` | step, subspace | subspace order |")
    print("|---|---|---|---|---|---|")
    for name, values, roles in records(folder):
        cut, outputs = len(values) * 3 // 5, len(roles.outputs)
        training = prepare(values[:cut], roles)
        later = (values[cut:] - training.habits.centre) / training.habits.scale
        bank, rival = identify(training, lambda _: None), best_subspace(training.readings, outputs)
        ours = residuals(bank.filter, later, bank.products)[SETTLING:, :outputs]
        theirs = residuals(rival, later)[SETTLING:]
        print(
            f"| {name} | {error(ours):.3f} | {error(theirs):.3f} | {step_strength(bank.filter, ours):.1f} "
            f"| {step_strength(rival, theirs):.1f} | {len(rival.psi)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
