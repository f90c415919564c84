"""Every method on the example plants and on public records, by the code of `evaluate --compare`.

python -m benchmarks.accuracy.methods [DATA_FOLDER] [--cache FOLDER] [--case NAME] [--method NAME]
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from pathlib import Path

import numpy as np

from agent.commission.evaluation.comparison import designed, split
from agent.commission.evaluation.ranking import MethodTotals, ranked
from agent.commission.evaluation.running import evaluate
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.records import Record
from agent.simulation.examples import bare_model
from agent.wording.formats import share
from benchmarks import shared
from benchmarks.accuracy.trials import run_case
from plants.catalogue import PLANTS

EXAMPLES = ("exchanger", "cstr", "air-heater", "two-tank", "steam-generator")
PERIODS_S = {"glassfurnace": 1, "dryer2": 10, "SKAB": 1}
KINDS = ("bias", "drift")
SIMULATED_SAMPLES, PROCESS_FAULT_SAMPLES = 2000, 150


def records(folder: Path) -> Iterator[tuple[str, Array, Roles]]:
    def named(name: str, outputs: Array, inputs: Array) -> tuple[str, Array, Roles]:
        names = [tuple(f"{kind}{i}" for i in range(part.shape[1])) for kind, part in (("y", outputs), ("u", inputs))]
        return name, np.hstack([outputs, inputs]), Roles(names[0], names[1], ())

    for name in ("glassfurnace", "dryer2"):
        table = np.loadtxt(folder / "daisy" / f"{name}.dat")
        yield named(name, table[:, 4:], table[:, 1:4])
    table = np.loadtxt(folder / "skab/anomaly-free/anomaly-free.csv", delimiter=";", skiprows=1, usecols=range(1, 9))
    yield named("SKAB", np.delete(table, 6, axis=1), table[:, 6:7])


def cases(folder, wanted):
    """Name, model, normal running and, if it is simulated here, the plant."""
    for name in filter(wanted, EXAMPLES):
        plant = PLANTS[name]()
        yield name, bare_model(plant), np.array(list(islice(plant.simulate((), 1, True), SIMULATED_SAMPLES))), plant
    for name, values, roles in records(folder) if folder else ():
        if wanted(name):
            yield name, SectionModel(roles, PERIODS_S[name]), values, None


def measure(name, model, values, plant, method):
    names, period_s = model.roles.tags, model.period_s
    times = (np.arange(len(values)) * round(period_s * 1000)).astype("datetime64[ms]")
    first, rest = split(Record(Path(name), times, names, values, period_s))
    tags = {tag: Tag(tag, range=plant.ranges.get(tag) if plant else None) for tag in names}
    try:
        section, _ = designed(Section(name, period_s, method, Path(), model), tags, first, method)
    except InputError as error:
        return {"left_out": str(error)}
    result = evaluate(section, tags, rest, kinds=KINDS, trials=1 if model.equations else 2, brief=True)
    cell = {"standing": asdict(MethodTotals.of(result))}
    if plant and (fault := plant.demo_fault).tag not in names:
        samples = round(fault.start_s / period_s) + PROCESS_FAULT_SAMPLES
        run = run_case(plant, section.model, method, [fault], samples, seeds=[101])
        cell["process"] = f"{run.isolated:.0%}" if run.isolated else "alarm" if run.detected else "missed"
    return cell


def cached(cache, case, method):
    path = cache / f"{case[0]}.{method}.json" if cache else None
    if path and path.exists():
        return json.loads(path.read_text())
    start = time.process_time()
    cell = measure(*case, method)
    print(f"{case[0]}, {method}: {time.process_time() - start:.1f} s {cell}", file=sys.stderr)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(cell))
    return cell


def print_rows(name, period_s, cells):
    standings = {method: MethodTotals(**cell["standing"]) for method, cell in cells.items() if "standing" in cell}
    texts = dict.fromkeys(cells, "-")
    for method, each in standings.items():
        text = share(each.right, each.trials) + ("" if each.delay_s is None else f" ({each.delay_s / period_s:.0f})")
        if each.in_alarm:
            text += f", false {share(each.in_alarm, each.watched)}"
        texts[method] = f"**{text}**" if each.points == ranked(standings.values())[0].points else text
    print_row(name, max((each.trials for each in standings.values()), default=0), *texts.values())
    if any("process" in cell for cell in cells.values()):
        print_row(f"↳ `{PLANTS[name]().demo_fault.tag}`", 1, *(cell.get("process", "-") for cell in cells.values()))


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds daisy/ and skab/. Default: ../shared/data")
    parser.add_argument("--cache", type=Path, help="keeps each cell; delete a method's files after changing it")
    parser.add_argument("--case", action="append", choices=[*EXAMPLES, *PERIODS_S])
    parser.add_argument("--method", action="append", choices=METHODS)
    args = parser.parse_args()
    methods = args.method or list(METHODS)
    folder = args.folder or (shared.DATA if shared.PRESENT else None)
    if folder and not ((folder / "daisy").is_dir() and (folder / "skab").is_dir()):
        parser.error(f"{folder} lacks daisy/ or skab/. Name no folder to run on simulated plants.")
    print(f"Data: the example plants, simulated{f', and the real records in {folder}' * bool(folder)}.\n")
    print_row("case", "trials", *methods)
    print_row(*["---"] * (2 + len(methods)))
    for case in cases(folder, lambda name: name in (args.case or [name])):
        print_rows(case[0], case[1].period_s, {method: cached(args.cache, case, method) for method in methods})


if __name__ == "__main__":
    main()
