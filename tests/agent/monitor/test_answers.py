"""What each outcome does to a diagnosis, on simulated plants."""

from dataclasses import replace
from datetime import datetime
from itertools import islice

import numpy as np
import pytest

from agent.commission.fitting import fit_model
from agent.config.schema import Condition
from agent.diagnosis.interface import State
from agent.wording.formats import local
from benchmarks import solar_heater
from plants.catalogue import PLANTS
from plants.faults import parse_fault
from tests.agent.methods.kalman import header, solar
from tests.agent.methods.kalman.header import DAY, record
from tests.agent.monitor.watching import EPOCH, Watching, ever

DAY_S = 86_400


@pytest.fixture(scope="module")
def triplet():
    return header.fitted()


def exchanger(*faults, samples=900):
    """Fault times are in seconds, and a sample is 10 s."""
    return np.array(list(islice(PLANTS["exchanger"]().simulate([*map(parse_fault, faults)], 1, False), samples)))


@pytest.mark.parametrize("outcome", ["corrected", "replaced"])
@pytest.mark.parametrize("shows_after", [-3, 0, 1])  # samples from the finding to the repair
def test_a_repair_ends_the_alarm_at_once_and_is_no_new_fault(exchanger_model, outcome, shows_after):
    values, site = exchanger(f"TX174:step:2@1000..{4000 + 10 * shows_after}"), Watching(exchanger_model)
    site.play(values, 400)
    site.find("TX174", outcome, by="ann")
    assert (site.monitor.snapshot().alarms, site.group.snapshot.shown.diagnoses) == ([], {})
    assert [(each.name, each.by) for each in site.events[-2:]] == [("finding", "ann"), ("close", "ann")]
    assert not ever(site.play(values))


def test_a_repair_that_shows_only_hours_after_it_was_entered_is_no_new_fault(triplet):
    values, site = record(8, 1), Watching(triplet, 0.1)
    values[DAY : 5 * DAY + 40, 0] += np.minimum(np.arange(4 * DAY + 40) / DAY / 10, 0.2)
    site.play(values, 5 * DAY)
    site.find("A", "corrected")
    assert ever(site.play(values, 5 * DAY + 60)) <= {"A"}
    assert not ever(site.play(values))


def test_an_error_that_is_still_there_comes_back_and_says_so_while_another_fault_stands(exchanger_model):
    values, site = exchanger("TX174:step:2@1000", "TX110:step:-2@2000"), Watching(exchanger_model)
    site.play(values, 400)
    before = {each.subject: each.id for each in site.alarms}
    site.find("TX174", "corrected")
    site.restart()
    assert all("TX110" in each for each in site.play(values))
    after = {each.subject: each for each in site.alarms}
    assert (after["TX110"].id == before["TX110"], after["TX174"].id == before["TX174"]) == (True, False)
    assert f"reported corrected at {local(1_704_071_200)}, but the error is still there" in after["TX174"].message
    assert "still there" not in after["TX110"].message
    assert (after["TX174"].diagnosis.kind, after["TX174"].onset - EPOCH) == ("bias", pytest.approx(1000, abs=20))


def test_sensor_right_takes_one_tag_as_normal_while_another_fault_stands_and_a_later_one_is_named(exchanger_model):
    values = exchanger("TX174:step:2@1000", "TX110:step:-2@2000", "TX174:step:1.5@8000")
    site = Watching(exchanger_model)
    assert site.play(values, 400)[-1] == {"TX174", "TX110"}
    finding = site.find("TX174", "sensor-right")
    assert "Taken as normal: +2 u on TX174" in site.said()
    site.restart()
    assert not site.tell(finding)
    assert all(each == {"TX110"} for each in site.play(values, 800))
    site.play(values)
    sizes = {each.subject: each.diagnosis.size for each in site.alarms}
    assert sizes == pytest.approx({"TX174": 1.5, "TX110": -2}, rel=0.15)


def test_an_accepted_creep_or_gain_error_does_not_stand_again(triplet):
    creep, gain = record(70, 2), solar_heater.record(14, 3)
    creep[:, 0] += np.minimum(np.linspace(0, 0.3, len(creep)), 0.25)
    gain[2 * solar_heater.DAY :, 3] *= 1.1
    cases = (triplet, creep, "A", 62 * DAY, 0.05, 0), (solar.fitted(), gain, "sun_2", 1000, None, 0.02)
    for model, values, tag, cut, tolerance, share in cases:
        site = Watching(model, tolerance)
        assert site.play(values, cut)[-1] == {tag}
        site.find(tag, "sensor-right")
        assert np.mean([*map(bool, site.play(values))]) <= share  # with no tolerance, the estimate's error can show


def test_an_accepted_disagreement_may_fade_and_come_again_but_not_go_beyond(triplet):
    values, site = record(32, 3), Watching(triplet, 0.1)
    values[:, 1] += np.interp(
        np.arange(len(values)) / DAY, [1, 3, 6, 9, 13, 16, 20, 23, 26], [0, 0.3, 0.3, 0, 0, 0.3, 0.3, 0.3, 0.6]
    )
    assert site.play(values, 6 * DAY)[-1] == {"B"}
    site.find("B", "sensor-right")
    assert not ever(site.play(values, 12 * DAY))
    site.restart()
    assert not ever(site.play(values, 23 * DAY))
    assert site.play(values)[-1] == {"B"}


def test_a_sudden_error_the_other_way_is_named_though_it_undoes_what_was_accepted(exchanger_model):
    values, site = exchanger("TX174:step:2@1000..7000"), Watching(exchanger_model)
    site.play(values, 400)
    site.find("TX174", "sensor-right")
    site.play(values)
    assert [(each.subject, round(each.diagnosis.size)) for each in site.alarms] == [("TX174", -2)]


def test_an_error_that_the_technician_measured_is_not_taken_as_normal(triplet):
    values, site = record(12, 1), Watching(triplet, 0.1)
    values[DAY:, 2] += 0.36
    site.play(values, 4 * DAY)
    site.find("C", "sensor-right", as_found=0.06)
    assert not ever(site.play(values, examine_every=DAY))
    assert site.item("C").offset == pytest.approx(0.06, abs=0.015)


@pytest.mark.parametrize("kind", ["frozen", "noise"])
def test_a_reading_that_was_right_to_rest_or_be_rough_stays_quiet(triplet, kind):
    values, site = record(6, 1), Watching(triplet, 0.5 if kind == "frozen" else None)
    if kind == "frozen":
        values[DAY:] -= values[DAY:, :1] - values[DAY, 0]
    else:
        values[DAY:, 0] += np.random.default_rng(0).normal(0, 0.25, 5 * DAY)
    site.play(values, 2 * DAY)
    assert [(each.subject, each.diagnosis.kind) for each in site.alarms] == [("A", kind)]
    site.find("A", "sensor-right")
    site.restart()
    values[5 * DAY :, 0] += 2
    assert not ever(site.play(values, 5 * DAY))
    assert site.play(values)[-1] == {"A"}


@pytest.mark.parametrize(
    ("tag", "fault_at", "change_at"), [("TX110", 60, 300), ("TX110", 400, 100), ("TX173", 60, 300)]
)
def test_process_changed_ends_an_upset_and_leaves_a_faulty_transmitter_named(exchanger_model, tag, fault_at, change_at):
    values, site = exchanger(f"{tag}:step:-3@{10 * fault_at}", samples=1200), Watching(exchanger_model)
    values[change_at:, 1:4] += [2, -2, 2]
    assert site.play(values, 700)[-1] == {tag, "?"}
    site.find("", "process-changed")
    assert "+2 u on TX177, -2 u on TX174 and +2 u on TX172" in site.said()
    assert all(each == {tag} for each in site.play(values))


def test_process_changed_takes_nothing_as_normal_where_no_upset_stands(exchanger_model):
    values, site = exchanger("TX174:step:2@1000", samples=500), Watching(exchanger_model)
    site.play(values, 300)
    site.find("", "process-changed")
    assert "nothing was taken as normal" in site.said()
    assert all(each == {"TX174"} for each in site.play(values))


def test_sensor_right_before_any_sample_takes_nothing_as_normal(exchanger_model):
    site = Watching(exchanger_model)
    site.find("TX174", "sensor-right")
    assert site.play(exchanger("TX174:step:2@0", samples=300))[-1] == {"TX174"}


def test_a_tag_out_of_service_is_unchecked_and_the_rest_are_watched_until_it_comes_back(exchanger_model):
    values, site = exchanger("TX174:step:2@1000", "TX177:step:2@4000..5000"), Watching(exchanger_model)
    values[210:690, 2] = -9999
    site.play(values, 200)
    site.find("TX174", "out-of-service")
    site.restart()
    assert ever(site.play(values, 700)) == {"TX177"}
    assert site.group.snapshot.shown.verdicts.unchecked[0, 2]
    assert (site.item("TX174").status, site.item("TX174").coverage) == ("out of service", "not watched")
    site.find("TX174", "in-service")
    assert site.play(values)[-1] == {"TX174"}


def test_the_cover_that_is_lost_is_that_of_least_squares(triplet):
    """Against the mean of two others, an error has the variance 3/2. Against one other it has 2, and then no check."""
    site = Watching(triplet)
    factors = site.group.pipeline.containment.diagnoser.coarsening_without(0, ["A"])
    assert factors == pytest.approx([np.inf, (4 / 3) ** 0.5, (4 / 3) ** 0.5], rel=0.1)
    site.find("A", "out-of-service")
    site.find("B", "out-of-service")
    assert "No longer checked: C." in site.said()
    site.play(record(1, 1))
    assert site.group.snapshot.shown.state[0] == State.NO_DATA


def test_a_section_says_that_it_is_blind_without_the_tag_that_tells_whether_the_plant_runs(triplet):
    site = Watching(triplet, suspend_when=(Condition("PUMP", below=1),))
    site.find("PUMP", "out-of-service")
    assert "Nothing is checked" in site.said()
    site.play(np.column_stack([record(1, 1), np.zeros(DAY)]))
    assert site.group.snapshot.shown.state[0] == State.NO_DATA


@pytest.mark.parametrize("outcome", ["sensor-right", "out-of-service", "corrected"])
def test_a_withdrawn_finding_brings_the_alarm_back_at_its_size(exchanger_model, outcome):
    values, site = exchanger("TX174:step:2@1000"), Watching(exchanger_model)
    site.play(values, 300)
    finding = site.find("TX174", outcome)
    site.play(values, 302 if outcome == "corrected" else 600)
    site.restart()
    assert [site.tell(replace(finding, withdrawn=site.at.wall)) for _ in range(2)] == [True, False]
    assert not site.tell(finding)
    site.play(values)
    (alarm,) = site.alarms
    assert (alarm.subject, alarm.diagnosis.size) == ("TX174", pytest.approx(2, rel=0.1))
    assert "still there" not in alarm.message


def test_an_imported_finding_acts_only_on_an_alarm_that_is_older_than_it(exchanger_model):
    values, site = exchanger("TX174:step:2@1000", samples=400), Watching(exchanger_model)
    site.play(values, 300)
    site.find("TX174", "sensor-right", ago_s=2500, imported=True)
    assert site.play(values, 350)[-1] == {"TX174"}
    site.find("TX174", "sensor-right", ago_s=500, imported=True)
    assert not ever(site.play(values))


def test_another_method_takes_findings_too(triplet):
    model = fit_model(record(10, 0), header.ROLES, triplet.period_s, "pca")[0]
    values, site = record(9, 1), Watching(model, method="pca")
    values[DAY:, 0] += 0.3
    values[5 * DAY :, 0] += 0.4
    assert site.play(values, 2 * DAY)[-1] == {"A"}
    finding = site.find("A", "sensor-right")
    site.restart()
    assert np.mean([*map(bool, site.play(values, 5 * DAY))]) < 0.05
    site.play(values, 6 * DAY)
    assert site.alarms[0].diagnosis.size == pytest.approx(0.4, abs=0.05)
    site.tell(replace(finding, withdrawn=site.at.wall))
    site.play(values, 7 * DAY)
    assert site.alarms[0].diagnosis.size == pytest.approx(0.7, abs=0.05)
    site.find("A", "out-of-service")
    assert "A" not in ever(site.play(values))


@pytest.fixture(scope="module")
def sawtooth():
    """0.03 a day, corrected on the 20th day."""
    values = record(34, 4)
    values[:, 0] += 0.03 * (np.arange(len(values)) / DAY % 20)
    return values


@pytest.mark.parametrize("late_days", [0, 4])
def test_the_drift_before_a_calibration_is_kept_and_sets_the_next_date(triplet, sawtooth, late_days):
    site = Watching(triplet, 0.5)
    site.play(sawtooth, (20 + late_days) * DAY, examine_every=16)
    site.restart()
    site.find("A", "corrected", ago_s=late_days * DAY_S)
    site.play(sawtooth, 28 * DAY, examine_every=16)
    item = site.item("A")
    assert [each["drift_per_day"] for each in item.calibrations] == [pytest.approx(0.03, rel=0.1)]
    assert item.trend_per_day == pytest.approx(0.03, rel=0.15)
    due_day = (datetime.fromisoformat(item.next_due).timestamp() - EPOCH) / DAY_S
    assert due_day == pytest.approx(20 + 0.8 * 0.5 / 0.03, abs=1.5)


def test_withdrawing_a_calibration_that_never_was_gives_the_trend_its_past_back(triplet, sawtooth):
    site = Watching(triplet, 0.5)
    site.play(sawtooth, 15 * DAY, examine_every=16)
    before = site.item("A")
    site.tell(replace(site.find("A", "corrected"), withdrawn=site.at.wall))
    site.play(sawtooth, 15 * DAY + 64, examine_every=16)
    assert (site.item("A").calibrations, site.item("A").trend_per_day) == ((), pytest.approx(0.03, rel=0.1))
    assert site.item("A").trend_error_per_day < 2 * before.trend_error_per_day


def test_the_trend_of_a_sensor_that_was_right_is_no_drift_of_its_own(triplet, sawtooth):
    site = Watching(triplet, 0.1)
    site.play(sawtooth, 10 * DAY, examine_every=DAY // 4)
    site.find("A", "sensor-right", as_found=0.01)
    assert ([each["drift_per_day"] for each in site.item("A").calibrations], site.item("A").next_due) == ([None], None)


def test_as_found_less_as_left_gives_the_drift_and_a_tag_falls_due_by_it(triplet):
    site = Watching(triplet, 0.5)
    site.find("A", "replaced", ago_s=150 * DAY_S, as_left=-0.1)
    site.find("A", "corrected", ago_s=50 * DAY_S, as_found=0.6, as_left=0.1)
    site.play(record(1, 1), examine_every=16)
    item = site.item("A")
    assert [each["drift_per_day"] for each in item.calibrations] == [None, pytest.approx(0.007)]
    assert (item.status, item.next_due[:10]) == ("due", "2023-12-27")  # 50 days before, plus 0.8 of 0.4 / 0.007
