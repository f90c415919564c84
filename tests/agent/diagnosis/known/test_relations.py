"""Stated relations, with no record and with one. Every expected size is the error that was put in."""

import json

import numpy as np
import pytest

from agent.diagnosis.known.reconciliation import evidence
from tests.agent.diagnosis.known.stated import Stated, named, noisy, plantwatch, wander

COUNT = 600
STEP = np.arange(COUNT) >= 300
HEADER = 80 + 4 * wander(COUNT, 1)
THERMOMETERS = "tags: {TT-1: {tolerance: 0.5}, TT2.PV: {tolerance: 0.5}, 30-TT-3: {tolerance: 0.5}}\n"
METERS = "tags: {F1: &m {tolerance: 1%}, F2: *m, F3: *m, F4: *m, F5: *m}\n"


def section(*relations, name="s", more=""):
    return f"  {name}: {{period: 1min, relations: {json.dumps(relations)}{more}}}\n"


@pytest.fixture
def three(tmp_path):
    return Stated(tmp_path, THERMOMETERS + "sections:\n" + section("TT-1 = TT2.PV", "TT2.PV = 30-TT-3"))


@pytest.fixture
def two(tmp_path):
    return Stated(tmp_path, THERMOMETERS + "sections:\n" + section("TT-1 = TT2.PV"))


def thermometers(*errors, noise=0.05):
    return noisy(
        2, noise, **{name: HEADER + each for name, each in zip(("TT-1", "TT2.PV", "30-TT-3"), errors, strict=True)}
    )


def flows(**gains):
    first, second, share = 60 + 8 * wander(COUNT, 3), 40 + 5 * wander(COUNT, 4), 0.5 + 0.05 * wander(COUNT, 5)
    whole = first + second
    true = {"F1": first, "F2": second, "F3": whole, "F4": share * whole, "F5": (1 - share) * whole}
    return noisy(6, 0.2, **{name: each * (1 + gains.get(name, 0)) for name, each in true.items()})


@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize("noise", [0, 0.05, 0.8])
def test_three_that_must_agree_name_the_odd_one_out_until_it_is_mended(three, odd, noise):
    rows = three.replay(
        thermometers(*(-3.0 * (np.arange(COUNT) < 400) * (each == odd) for each in range(3)), noise=noise)
    )
    assert {row["flags"] for row in rows[60:400]} == {("TT-1", "TT2.PV", "30-TT-3")[odd]}
    assert (rows[399]["certainty"], float(rows[399]["magnitude"])) == ("definite", pytest.approx(-3, abs=0.25))
    assert {row["state"] for row in rows[420 + 50 * (noise > 0.5) :]} == {"ok"}


@pytest.mark.parametrize("noise", [0.02, 1.0])
def test_instruments_at_the_ends_of_their_tolerances_raise_no_alarm_and_nor_do_spikes(three, noise):
    readings = thermometers(0.48, -0.48, -0.48, noise=noise)
    readings["TT-1"][[100, 300, 301]] += 40, 1e5, 1e5
    assert {row["state"] for row in three.replay(readings)[20:]} == {"ok"}


def test_two_say_one_of_these(two):
    last = two.replay(thermometers(0, 3 * STEP, 0))[-1]
    assert (last["suspects"], last["probabilities"], last["certainty"]) == ("TT-1|TT2.PV", "0.500|0.500", "probable")
    assert "One of these is wrong: TT-1 or TT2.PV. If it is TT-1, it reads " in two.said


def test_one_of_two_that_is_found_right_leaves_the_other_and_both_end_it(two):
    seen = two.live(thermometers(0, 3, 0), {200: ("TT-1", "sensor-right"), 400: ("TT2.PV", "sensor-right")}, [300, 500])
    assert [[each.suspects for each in seen[at]["s"]] for at in (199, 399)] == [[("TT-1", "TT2.PV")], [("TT2.PV",)]]
    assert not any(each["s"] for each in seen[400:])


def test_the_others_are_still_compared_while_the_middle_one_is_missing(three):
    readings = thermometers(0, np.where(np.arange(COUNT) > 100, np.nan, 0), 3 * STEP)
    rows = three.replay(readings)
    assert (rows[299]["state"], rows[-1]["suspects"]) == ("ok", "TT-1|30-TT-3")
    readings["TT-1"][500:] = np.nan
    assert three.replay(readings)[-1]["state"] == "no-data"


def test_readings_that_all_stop_are_no_data_and_one_out_of_range_is_broken(tmp_path):
    site = Stated(
        tmp_path, THERMOMETERS.replace("0.5}", "0.5, range: [0, 150]}") + "sections:\n" + section("TT-1 = TT2.PV")
    )
    readings = thermometers(900 * (abs(np.arange(COUNT) - 100) < 10), 0, 0)
    rows = site.replay({name: np.where(STEP, each[300], each) for name, each in readings.items()})
    assert [(rows[at]["state"], rows[at]["kind"]) for at in (105, 200, -1)] == [
        ("fault", "broken"),
        ("ok", ""),
        ("no-data", ""),
    ]


@pytest.mark.parametrize(("meter", "suspects"), [("F3", {"F3"}), ("F1", {"F1", "F2"}), ("F5", {"F4", "F5"})])
def test_balances_that_share_a_meter_name_it(tmp_path, meter, suspects):
    site = Stated(tmp_path, METERS + "sections:\n" + section("F1 + F2 = F3", "F3 = F4 + F5"))
    rows = site.replay(flows(**{meter: 0.1 * STEP}))
    assert (named(rows[:300]), set(rows[-1]["suspects"].split("|"))) == (set(), suspects)


def test_a_tolerance_in_percent_does_not_vanish_when_the_flow_stops(tmp_path):
    site = Stated(tmp_path, METERS + "sections:\n" + section("F1 + F2 = F3"))
    stopped = noisy(1, 0.005, F1=np.full(COUNT, 0.03), F2=np.full(COUNT, 0.02), F3=np.full(COUNT, -0.04))
    assert not named(site.replay({name: np.where(STEP, each, flows()[name]) for name, each in stopped.items()}))


def test_the_evidence_is_that_of_weighted_least_squares():
    random = np.random.default_rng(0)
    changes, errors = random.normal(size=(3, 6)), random.normal(size=6)
    system = evidence(changes @ errors, changes, np.zeros(6, bool))
    assert system[:, -1] == pytest.approx(np.linalg.lstsq(changes, changes @ errors)[0], abs=1e-8)
    assert system[:, :-1] == pytest.approx(np.linalg.pinv(changes) @ changes, abs=1e-8)


def test_a_heat_balance_of_formulas_blames_the_instruments(tmp_path):
    tags = ", ".join(f"{name}: {{tolerance: 0.3}}" for name in ("A", "B", "C", "D", "B2"))
    formulas = 'HOT: {formula: "F1 * (A - B)"}, COLD: {formula: "F2 * (D - C)"}'
    text = f"tags: {{{tags}, F1: {{tolerance: 1%}}, F2: {{tolerance: 1%}}, {formulas}}}\nsections:\n"
    site, given = Stated(tmp_path, text + section("HOT = COLD", "B = B2")), flows()
    cold = 20 + given["F1"] * (HEADER - 50) / given["F2"]
    readings = noisy(3, A=HEADER, B=50 + 4.0 * STEP, B2=50 + 0 * HEADER, C=20 + 0 * HEADER, D=cold) | given
    rows = site.replay(readings)
    assert (named(rows[:300]), rows[-1]["flags"], float(rows[-1]["magnitude"])) == (
        set(),
        "B",
        pytest.approx(4, abs=0.1),
    )


def test_live_running_with_restarts_gives_the_verdicts_of_a_replay_and_so_do_neighbours(tmp_path):
    site = Stated(
        tmp_path,
        METERS
        + "sections:\n"
        + section("F1 + F2 = F3", name="mixer")
        + section("F3 = F4 + F5", "F3 = F4 + F5 + 0", name="tee"),
    )
    readings = {name: each.round(6) for name, each in flows(F3=0.08 * STEP).items()}
    seen, rows = site.live(readings, restarts=[130, 420]), site.replay(readings, "tee")
    assert ["|".join(each["tee"][0].suspects) if each["tee"] else "" for each in seen] == [
        row["suspects"] for row in rows
    ]
    assert [seen[-1][name][0].probabilities[0] > 0.85 for name in ("mixer", "tee")] == [True, True]
    assert (seen[-1]["mixer"][0].subject, seen[-1]["mixer"][0].size) == (
        "F3",
        pytest.approx(readings["F3"][-1] * 0.08 / 1.08, rel=0.1),
    )


@pytest.mark.parametrize(("wrong", "size"), [("TT-1", 3), ("TT2.PV", 3)])
def test_a_neighbour_settles_a_tie_either_way(tmp_path, wrong, size):
    site = Stated(
        tmp_path, THERMOMETERS + "sections:\n" + section("TT-1 = TT2.PV") + section("TT-1 = 30-TT-3", name="other")
    )
    last = site.replay(thermometers(size * (wrong == "TT-1"), size * (wrong == "TT2.PV"), 0), "s")[-1]
    assert (last["flags"], float(last["magnitude"])) == (wrong, pytest.approx(size, abs=0.1))
    assert float(last["probabilities"].split("|")[0]) > 0.8


def test_an_error_that_was_there_in_training_is_found_and_its_repair_is_no_alarm(tmp_path):
    roles = ", outputs: [TT-1, TT2.PV, Y], inputs: [U]"
    site = Stated(tmp_path, THERMOMETERS + "sections:\n" + section("TT-1 = TT2.PV", more=roles))

    def plant(samples, seed, error, other=0):
        drive = wander(samples, seed)
        return noisy(
            seed, **{"U": drive, "Y": 5 - drive + other, "TT-1": 80 + 4 * drive, "TT2.PV": 80 + 4 * drive + error}
        )

    assert "runs without its model" in (site.replay(plant(100, 1, 3)), site.said)[1]
    assert "already break `TT-1 = TT2.PV`, for over 99% of the time" in site.fit(plant(2000, 1, 3))
    rows = site.replay(plant(900, 2, 3 * (np.arange(900) < 300), 2 * (np.arange(900) >= 700)))
    assert (named(rows[:300]), named(rows[320:700]), rows[-1]["flags"]) == ({"TT-1|TT2.PV"}, set(), "Y")
    worse = site.replay(plant(600, 3, 3 + 2 * STEP))[-1]
    assert (worse["flags"], float(worse["magnitude"])) == ("TT2.PV", pytest.approx(5, abs=0.2))


def test_health_gives_offsets_and_check_says_what_the_relations_can_do(three):
    record = three.record(thermometers(0, 0, 2))
    tags = json.loads(plantwatch("health", three.config, record, "--json"))["sections"]["s"]["tags"]
    assert sorted(each["offset"] for each in tags.values()) == pytest.approx([0, 0, 2], abs=0.05)
    assert tags["30-TT-3"]["status"] == "out of tolerance"
    assert "tolerances: TT-1 2.0, TT2.PV 2.0, 30-TT-3 2.0" in plantwatch("check", three.config)
