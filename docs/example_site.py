"""Writes a simulated site of 20 pumps, each with its cooler: `python example_site.py FOLDER [UNITS [SAMPLES]]`.

`export.csv` is normal running, `later.csv` is more of it, and `index.csv` is the instrument index. A sample is a second
apart, so that trying it live takes minutes. Each unit has 25 instruments, and its own wear and disturbances.
"""

import csv
import sys
from pathlib import Path

import numpy as np

# name: description, unit, range, tolerance, noise
INSTRUMENTS = {
    "ST01": ("Pump speed", "rpm", (0, 3600), "0.5% span", 2),
    "ZT01": ("Cooling valve position", "%", (0, 100), "2", 0.1),
    "ZT02": ("Split valve position", "%", (0, 100), "2", 0.1),
    "TT01": ("Feed temperature", "degC", (0, 150), "1", 0.05),
    "TT05": ("Cooling water in", "degC", (0, 50), "1", 0.04),
    "FT01": ("Pump flow", "m3/h", (0, 200), "2%", 0.3),
    "FQ01": ("Pump flow total", "m3", (0, 1e6), "2%", 0.3),
    "PT01": ("Suction pressure", "bar", (0, 6), "1% span", 0.005),
    "PT02": ("Discharge pressure", "bar", (0, 25), "1% span", 0.02),
    "PD01": ("Strainer pressure drop", "mbar", (0, 1000), "2% span", 2),
    "PD02": ("Cooler pressure drop", "mbar", (0, 2500), "2% span", 4),
    "IT01": ("Motor current", "A", (0, 200), "3%", 0.3),
    "JT01": ("Motor power", "kW", (0, 120), "3%", 0.15),
    "TT07": ("Bearing temperature", "degC", (0, 150), "2", 0.08),
    "TT08": ("Winding temperature", "degC", (0, 200), "3", 0.1),
    "VT01": ("Vibration", "mm/s", (0, 20), "0.5", 0.03),
    "FT02": ("Cooling water flow", "m3/h", (0, 300), "2%", 0.5),
    "TT02": ("Cooler outlet A", "degC", (0, 150), "0.5", 0.05),
    "TT03": ("Cooler outlet B", "degC", (0, 150), "0.5", 0.05),
    "TT06": ("Cooling water out", "degC", (0, 100), "1", 0.05),
    "TT04": ("Line temperature", "degC", (0, 150), "1", 0.05),
    "FT03": ("Flow to storage", "m3/h", (0, 200), "2%", 0.25),
    "FT04": ("Flow to reactor", "m3/h", (0, 200), "2%", 0.25),
    "DT01": ("Density", "kg/m3", (800, 1100), "1", 0.05),
    "AT01": ("Viscosity analyser", "cP", (0, 20), "0.2", 0.02),
}
ANALYSED_EVERY = 120  # samples


def lagged(signal, samples):
    result = signal.copy()
    for time in range(1, len(signal)):
        result[time] = result[time - 1] + (signal[time] - result[time - 1]) / samples
    return result


def simulate(units, samples, seed):
    """By instrument: (samples, units)."""
    random, wear = np.random.default_rng(seed), np.random.default_rng(0).uniform(0.95, 1.05, (4, units))

    def wandering(level, spread, pace):
        walk = lagged(lagged(random.normal(size=(samples + 10 * pace, units)), pace), pace / 8)[10 * pace :]
        return level + 2 * spread * np.tanh(walk * (2 * pace) ** 0.5 / 2)

    true = {"ST01": wandering(2600, 150, 120), "ZT01": wandering(55, 8, 100), "ZT02": wandering(50, 8, 150)}
    true |= {"TT01": wandering(85, 3, 200), "TT05": wandering(18, 1.5, 300)}
    speed = true["ST01"] / 2600
    flow = true["FT01"] = true["FQ01"] = lagged(110 * wear[0] * speed, 2)
    load = (flow / 110) ** 2
    true |= {"PD01": 300 * wear[1] * load, "PD02": 900 * wear[2] * load, "PT01": 3 - 0.6 * load}
    true |= {"PT02": true["PT01"] + 11 * speed**2 - 2 * load, "JT01": 55 * speed**3, "VT01": 1 + 2.5 * speed**2}
    true |= {"IT01": 15 + 1.6 * true["JT01"], "FT02": lagged(2.6 * true["ZT01"], 3)}
    true |= {"TT07": lagged(30 + 30 * speed**2, 20), "TT08": lagged(35 + 0.9 * true["JT01"], 30)}
    cooled = (1 - np.exp(-0.9 * wear[3] * np.sqrt(true["FT02"] / flow))) * (true["TT01"] - true["TT05"])
    outlet = true["TT02"] = true["TT03"] = lagged(true["TT01"] - cooled, 6)
    true |= {"TT06": lagged(true["TT05"] + 0.6 * cooled * flow / true["FT02"], 6), "TT04": lagged(outlet - 0.5, 10)}
    true |= {"FT03": flow * true["ZT02"] / 100, "FT04": flow * (1 - true["ZT02"] / 100), "DT01": 980 - 0.7 * outlet}
    true["AT01"] = 12 - 0.15 * outlet
    read = {name: true[name] + each[-1] * random.normal(size=flow.shape) for name, each in INSTRUMENTS.items()}
    read["FQ01"] = 5000 + read["FQ01"].cumsum(axis=0) / 3600
    read["AT01"] = read["AT01"][np.arange(samples) // ANALYSED_EVERY * ANALYSED_EVERY]
    return read


def write_export(path, units, start, read, heading):
    table = np.stack(list(read.values()), axis=2).reshape(len(read["ST01"]), -1)
    times = np.datetime64(start) + np.arange(len(table)).astype("timedelta64[s]")
    headings = [heading.format(unit, name, each[1]) for unit in units for name, each in INSTRUMENTS.items()]
    form = ",".join(["%s", *["%.6f" if name == "FQ01" else "%.6g" for name in INSTRUMENTS] * len(units)])
    with path.open("w", encoding="utf-8") as file:
        print(",".join(["time", *headings]), file=file)
        for time, row in zip(times, table.tolist(), strict=True):
            print(form % (time, *row), file=file)


def write_index(path, units):
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["Tag No", "Service", "Eng Units", "LRV", "URV", "Tolerance", "Equipment No", "Criticality"])
        for number, unit in enumerate(units, 1):
            for place, (name, (service, measure, limits, tolerance, _)) in enumerate(INSTRUMENTS.items()):
                asset, priority = 100_000 + 100 * number + place, "A" if name in ("FT01", "TT02", "TT03") else "B"
                rows.writerow([f"{unit}-{name}", f"{service}, {unit}", measure, *limits, tolerance, asset, priority])


def main(folder, units=20, samples=10_000):
    folder, names = Path(folder), [f"P{number:02}" for number in range(1, int(units) + 1)]
    folder.mkdir(parents=True, exist_ok=True)
    write_export(
        folder / "export.csv", names, "2025-03-01T00:00:00", simulate(len(names), int(samples), 1), "{}.{} [{}]"
    )
    write_export(
        folder / "later.csv", names, "2025-03-02T00:00:00", simulate(len(names), int(samples) // 3, 2), "{}.{}"
    )
    write_index(folder / "index.csv", names)


if __name__ == "__main__":
    main(*sys.argv[1:])
