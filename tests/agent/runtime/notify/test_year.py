"""A seeded year of two sections that share a tag, with the default method, a technician and a real webhook."""

import numpy as np
import pytest

from agent.commission.fitting import fit_model
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Roles
from benchmarks.solar_heater import wander
from tests.agent.runtime.notify.desk import EPOCH, Desk, threads

PERIOD_S, DAY = 3600.0, 24
NAMES = ("T1", "T2", "T3", "T4", "T5", "T6")
LAYOUT = {"upper": ("T1", "T2", "T3", "T4"), "lower": ("T4", "T5", "T6")}
FOUND = {60: ("T4", "corrected"), 150: ("T2", "replaced"), 205: ("", "process-changed"), 302: ("T6", "replaced")}


def readings(days, rng):
    """Six thermometers along a duct, whose temperature follows the day and the weather."""
    hours = np.arange(days * DAY)
    truth = 60 + 2 * np.sin(2 * np.pi * hours / DAY) + 4 * wander(rng, len(hours), 60)
    slow = 0.03 * np.column_stack([wander(rng, len(hours), DAY) for _ in NAMES])
    return truth[:, None] * np.linspace(1, 0.9, 6) + slow + rng.normal(0, 0.05, slow.shape)


def year(seed, folder, url):
    rng = np.random.default_rng(seed)
    normal, values = readings(60, rng), readings(365, rng)
    values[55 * DAY : 60 * DAY, 3] += 1.5
    values[125 * DAY : 150 * DAY, 1] -= np.linspace(0, 2.5, 25 * DAY)
    values[200 * DAY :, :3] += [1.5, -1.5, 0.8]  # a baffle is moved
    values[300 * DAY : 302 * DAY, 5] = values[300 * DAY, 5]
    places = {name: [NAMES.index(tag) for tag in tags] for name, tags in LAYOUT.items()}
    sections = [
        Section(name, PERIOD_S, "kalman", folder, fit_model(normal[:, places[name]], Roles(tags), PERIOD_S)[0])
        for name, tags in LAYOUT.items()
    ]
    desk = Desk(folder, sections, {name: Tag(name, tolerance=0.5) for name in NAMES}, workshop={"url": url})
    for first in range(0, len(values), DAY):
        rows = np.arange(first, first + DAY)
        if found := FOUND.get(first / DAY):
            desk.find(*found, section="upper")
        for group in desk.monitor.groups:
            group.run(values[rows][:, None, places[group.group.sections[0].name]], EPOCH + PERIOD_S * rows[:, None])
        desk.seconds = PERIOD_S * (rows[-1] + 1)
        desk.look()


@pytest.mark.parametrize("seed", [1])
def test_three_faults_and_a_process_change_make_a_thread_each_and_none_comes_back(tmp_path, hook, seed):
    year(seed, tmp_path, hook.url)
    assert [(each[0], each[-1]) for each in threads(hook.taken)] == [("raised", "cleared")] * 4
    ends = [(each["tag"], each["outcome"]) for each in hook.taken if each["event"] == "cleared"]
    assert [(tag * (outcome != "process-changed") if tag else "", outcome) for tag, outcome in ends] == [
        *FOUND.values()
    ]
