"""Angles, counters, formulas and sampled tags, in relations and in learned models."""

import numpy as np
import pytest

from tests.agent.diagnosis.known.stated import Stated, named, noisy, plantwatch, wander

STEP = np.arange(900) >= 450


def last_of(rows):
    return rows[-1]["flags"], float(rows[-1]["magnitude"])


@pytest.mark.parametrize("keys", ['relations: ["A = B = C"]', "outputs: [A, B, C]"])
@pytest.mark.parametrize("wrong", "AB")
def test_a_bias_on_a_wind_vane_is_sized_across_north(tmp_path, keys, wrong):
    site = Stated(
        tmp_path,
        f"tags: {{A: &v {{kind: angle, tolerance: 5}}, B: *v, C: *v}}\nsections: {{s: {{period: 1min, {keys}}}}}",
    )

    def vanes(samples, seed, bias=0):
        wind = 350 + 110 * wander(samples, seed, 20)
        read = noisy(seed, 1, **{name: wind + bias * (name == wrong) for name in "ABC"})
        return {name: each % 360 for name, each in read.items()}

    site.fit(vanes(3000, 1))
    rows = site.replay(vanes(900, 2, 20 * STEP))
    assert (named(rows[:450]), {row["flags"] for row in rows[520:]}) == (set(), {wrong})
    assert last_of(rows) == (wrong, pytest.approx(20, abs=2))
    assert all(0 <= float(row["corrected"]) < 360 for row in rows[520:])


@pytest.mark.parametrize("keys", ['relations: ["Q = A = B"]', "outputs: [Q, A, B]"])
def test_a_totaliser_is_compared_by_its_rate_through_a_roll_over_and_a_reset(tmp_path, keys):
    tags = "tags: {Q: {kind: counter, tolerance: 1%, unit: m3}, A: {tolerance: 1%}, B: {tolerance: 1%}}"
    site = Stated(tmp_path, f"{tags}\nsections: {{s: {{period: 1min, {keys}}}}}")

    def meters(samples, seed, gain=0):
        flow = 100 + 10 * wander(samples, seed)
        read = noisy(seed, 0.2, A=flow, B=flow, Q=flow * (1 + gain))
        total = read["Q"].cumsum() / 60
        return read | {"Q": (total - total[300] * (np.arange(samples) > 300)) % 400}

    site.fit(meters(2000, 1))
    rows = site.replay(meters(900, 2, 0.1 * STEP))
    assert (named(rows[:450]), last_of(rows)) == (set(), ("Q", pytest.approx(10, rel=0.25)))
    assert "m3/h" in site.said or "% high" in site.said


def test_a_formula_in_a_model_is_blamed_on_its_instruments_and_a_changed_one_needs_a_fit(tmp_path):
    text = (
        'tags: {DUTY: {formula: "FT-1 * 4.18 * (TT4 - TT1)"}}\nsections: {s: {outputs: [DUTY, GAS], inputs: [VALVE]}}'
    )
    site = Stated(tmp_path, text)

    def boiler(samples, seed, error=0):
        valve, flow, cold = (
            50 + 8 * wander(samples, seed),
            10 + wander(samples, seed + 9),
            20 + wander(samples, seed + 19),
        )
        hot = cold + 20 * valve / 4.18 / flow
        return noisy(seed, 0.01, **{"VALVE": valve, "GAS": valve / 5, "FT-1": flow, "TT1": cold, "TT4": hot + error})

    site.fit(boiler(2000, 1))
    rows = site.replay(boiler(900, 2, 3 * STEP))
    assert (named(rows[:450]), set(rows[-1]["suspects"].split("|"))) == (set(), {"FT-1", "TT1", "TT4"})
    site.config.write_text(site.config.read_text().replace("4.18", "4.2"))
    assert "DUTY as another kind of tag" in plantwatch("check", site.config, status=2)


def laboratory(samples, seed, lab_error=0, analyser_error=0, *, sparse=False):
    """A result every 40 samples."""
    temperature = 60 + 3 * wander(samples, seed)
    quality = 12 - 0.15 * temperature
    read = noisy(seed, 0.02, T=temperature, T2=temperature, AT=quality + analyser_error, LAB=quality + lab_error)
    times = np.arange(samples)
    return read | {"LAB": np.where(sparse & (times % 40 > 0), np.nan, read["LAB"][times // 40 * 40])}


@pytest.mark.parametrize("sparse", [False, True])
def test_a_laboratory_value_is_evidence_when_it_updates_and_unchecked_when_it_is_overdue(tmp_path, sparse):
    tags = "tags: {AT: {tolerance: 0.1}, LAB: {tolerance: 0.05, updates: 40m}}"
    site = Stated(tmp_path, f"{tags}\nsections: {{s: {{period: 1min, relations: [AT = LAB]}}}}")
    rows = site.replay(laboratory(900, 2, analyser_error=0.5 * STEP, sparse=sparse))
    assert ({row["state"] for row in rows[45:450]}, named(rows)) == ({"ok"}, {"AT|LAB"})
    assert last_of(rows) == ("AT", pytest.approx(0.5, abs=0.1))
    stopped = laboratory(900, 2)
    stopped["LAB"][450:] = stopped["LAB"][450]
    assert [site.replay(stopped)[at]["state"] for at in (550, 570)] == ["ok", "no-data"]


@pytest.mark.parametrize("roles", ["outputs: [LAB], inputs: [T]", "outputs: [LAB, T2], inputs: [T]"])
def test_fit_finds_a_sampled_output_and_checks_it_against_the_rest(tmp_path, roles):
    site = Stated(tmp_path, f"sections: {{s: {{{roles}}}}}")
    assert "LAB updates about every 40m, and is checked then" in site.fit(laboratory(3000, 1))
    rows = site.replay(laboratory(900, 2, lab_error=0.4 * STEP))
    assert ({row["state"] for row in rows[130:450]}, last_of(rows)) == ({"ok"}, ("LAB", pytest.approx(0.4, abs=0.1)))
    plantwatch("check", site.config)


def test_a_tolerance_in_percent_follows_the_reading(tmp_path):
    site = Stated(tmp_path, "tags: {A: &t {tolerance: 2%}, B: *t, C: *t}\nsections: {s: {outputs: [A, B, C]}}")
    flow = 110 + 90 * np.sin(np.arange(3000) / 50)
    site.fit(noisy(1, A=flow, B=flow, C=flow))
    for level, expected in ((180, set()), (30, {"A"})):
        flow = level + 3 * wander(900, 2)
        assert named(site.replay(noisy(2, A=flow + 2 * STEP, B=flow, C=flow))) == expected
