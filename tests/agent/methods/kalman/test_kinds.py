from dataclasses import replace

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.interface import Certainty, Kind, State
from agent.diagnosis.model import SectionModel
from plants.catalogue import PLANTS

TAGS = ["TX110", "TX177", "TX174", "TX172", "FX101", "FX124", "TX173", "TX175", "TX176"]


def main_diagnoses(verdicts):
    return [verdict.diagnoses[0][0] for verdict in verdicts if verdict.diagnoses]


def longest_fault(verdicts):
    return max(map(len, "".join("x" if v.state[0] == State.FAULT else " " for v in verdicts).split(" ")))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("tag", "thesis_size"), [("TX110", 1.8), ("TX175", 2.9)])
def test_a_ramp_is_named_as_soon_as_in_the_thesis(simulate, play, tag, thesis_size, seed):
    """0.3 C a minute, against Bell's Table 47, which gives tenths of a degree.

    Two more samples pass in the alarm's on-delay."""
    verdicts = play(simulate(f"{tag}:ramp:18@1000", samples=200, seed=seed))[100:]
    named = [bool(v.diagnoses) and v.diagnoses[0][0].suspects[:1] == (tag,) for v in verdicts]
    last_miss = max(age for age, hit in enumerate(named) if not hit)
    assert 0.05 * (last_miss + 1 + 2) < thesis_size + 0.1
    (diagnosis,) = verdicts[-1].diagnoses[0]
    assert diagnosis.kind == Kind.DRIFT
    assert diagnosis.age == pytest.approx(99, abs=32)  # it is dated from when it could first be seen
    assert diagnosis.size == pytest.approx(0.05 * 99, abs=2)  # a drift's size trails it by up to 40 samples


def test_a_slow_drift_is_named_as_drift(simulate, play):
    (diagnosis,) = play(simulate("TX174:ramp:0.5@1000", samples=1500))[-1].diagnoses[0]
    assert (diagnosis.suspects[0], diagnosis.kind) == ("TX174", Kind.DRIFT)
    assert diagnosis.size == pytest.approx(0.5 * 14000 / 3600, rel=0.15)


@pytest.mark.parametrize("tag", TAGS)
def test_a_spike_is_counted_once_and_does_not_outlast_the_on_delay(simulate, play, tag):
    values = simulate()
    values[150, TAGS.index(tag)] += 0.2 if tag.startswith("F") else 5
    verdicts = play(values)
    assert sum(verdict.spikes[0] for verdict in verdicts).tolist() == [name == tag for name in TAGS]
    assert longest_fault(verdicts) <= 2


@pytest.mark.parametrize("tag", ["TX177", "FX101", "FX124", "TX174", "TX175"])
def test_a_frozen_reading_is_named_with_its_onset(simulate, play, tag):
    values = simulate(samples=1500, moves=True)
    truth = values[:, TAGS.index(tag)].copy()
    values[200:, TAGS.index(tag)] = truth[200]
    found = [(t, v.diagnoses[0][0]) for t, v in enumerate(play(values)) if v.diagnoses]
    frozen = [(t, diagnosis) for t, diagnosis in found if diagnosis.kind == Kind.FROZEN]
    assert {diagnosis.suspects[0] for _, diagnosis in frozen} == {tag}
    time, diagnosis = frozen[-1]
    assert time - diagnosis.age == pytest.approx(200, abs=15)
    if tag in TAGS[:4]:
        assert diagnosis.corrected == pytest.approx(truth[time], abs=0.3)
        assert 0 < diagnosis.size_error < 0.5


def test_a_rounded_reading_that_is_merely_steady_is_not_frozen(simulate, play):
    values = simulate(samples=1000)
    rest = np.median(values, axis=0)
    coarse = [TAGS.index(tag) for tag in ("TX110", "TX174", "TX172", "TX173")]
    calm = rest + np.random.default_rng(0).normal(size=values.shape) * np.diff(values, axis=0).std(axis=0) / 2
    calm[:, coarse] = rest[coarse]
    assert not main_diagnoses(play(calm))


@pytest.mark.parametrize(("tag", "deviation"), [("TX110", 0.8), ("TX172", 0.5), ("TX176", 2.0), ("FX124", 0.03)])
def test_sudden_noise_is_named_as_noise(simulate, play, tag, deviation):
    values = simulate()
    values[100:250, TAGS.index(tag)] += np.random.default_rng(0).normal(0, deviation, 150)
    verdicts = play(values)
    noise = [f for f in main_diagnoses(verdicts[120:250]) if (f.suspects[:1], f.kind) == ((tag,), Kind.NOISE)]
    assert len(noise) > 90
    assert np.median([diagnosis.size for diagnosis in noise]) == pytest.approx(deviation, rel=0.3)
    assert not main_diagnoses(verdicts[320:])


@pytest.mark.parametrize(
    ("first", "second"),
    [(("TX174", 2), ("TX177", -1)), (("FX124", 0.03), ("TX172", 1.5)), (("TX110", 3), ("FX101", 0.03))],
)
def test_a_second_fault_is_found_and_each_is_released_by_itself(simulate, play, first, second):
    verdicts = play(
        simulate("{}:step:{}@1000..4000".format(*first), "{}:step:{}@2000..5000".format(*second), samples=600)
    )

    def sizes(time):
        return {diagnosis.suspects[0]: diagnosis.size for diagnosis in verdicts[time].diagnoses.get(0, ())}

    assert sizes(390) == pytest.approx(dict([first, second]), rel=0.1)
    assert sizes(490) == pytest.approx(dict([second]), rel=0.1)
    assert sizes(530) == {}


def test_the_corrected_value_is_the_truth_within_its_error(simulate, play):
    diagnosis = play(simulate("TX177:step:2@1000"))[-1].diagnoses[0][0]
    assert abs(diagnosis.corrected - simulate()[-1, 1]) < 4 * diagnosis.size_error < 0.3


def test_a_slow_fault_on_look_alike_tags_lists_both(simulate, play):
    for tag in ("TX172", "TX173"):
        first = [main_diagnoses(play(simulate(f"{tag}:ramp:0.4@500", samples=700, seed=seed)))[5] for seed in range(4)]
        assert all(tag in diagnosis.suspects for diagnosis in first)
        unsure = [diagnosis for diagnosis in first if set(diagnosis.suspects) == {"TX172", "TX173"}]
        assert unsure
        assert all(f.certainty == Certainty.PROBABLE for f in unsure)


def upset(values):
    """Three outputs move at once, in a pattern that no one tag gives."""
    values[100:250, :4] += [0, 2, -2, 2]
    return values


def test_a_change_that_nothing_explains_blames_no_instrument(simulate, play):
    verdicts = play(upset(simulate()))
    assert {(f.suspects, f.certainty, f.kind) for f in main_diagnoses(verdicts[:250])} == {
        ((), Certainty.UNKNOWN, Kind.UPSET)
    }
    assert len(main_diagnoses(verdicts[:250])) > 145
    assert set(verdicts[240].diagnoses[0][0].shows_on) == {"TX177", "TX174", "TX172"}
    assert not main_diagnoses(verdicts[300:])


@pytest.mark.parametrize("physics", [True, False])
def test_a_declared_fault_is_named_and_sized(design, simulate, play, physics):
    normal = simulate(samples=4000, seed=9, moves=True)
    model = SectionModel(design.roles, 10, plant=PLANTS["exchanger"]().linear_model() if physics else None)
    if not physics:  # declared after the fit, and then declared anew
        model = calibrate_model(replace(model, faults=(DeclaredFault("old", inputs={"FX101": 1}),)), normal)[0]
    bypass = DeclaredFault("bypass", outputs={"TX177": 0.5, "TX174": -0.5, "TX172": 0.5})
    model = calibrate_model(replace(model, faults=(bypass,)), normal)[0]
    verdicts = play(upset(simulate()), model.designs["kalman"])
    (diagnosis,) = verdicts[240].diagnoses[0]
    assert (diagnosis.suspects, diagnosis.kind) == (("bypass",), Kind.PROCESS)
    assert diagnosis.size == pytest.approx(4, rel=0.1)
    assert not main_diagnoses(verdicts[:100] + verdicts[270:])


def test_a_later_instrument_fault_is_named_on_top_of_an_upset(simulate, play):
    values = simulate("TX110:step:2@3000", samples=450)
    values[100:, :4] += [0, 2, -2, 2]
    instrument, process = play(values)[-1].diagnoses[0]
    assert (instrument.suspects[0], process.kind) == ("TX110", Kind.UPSET)
    assert instrument.size == pytest.approx(2, rel=0.15)


def test_a_step_stays_named_in_an_upset_that_hides_it(simulate, play):
    values = simulate("TX177:step:2@1000", samples=450)
    values[200:, :4] += [5, 0, 5, -5]
    assert all(("TX177",) in [each.suspects[:1] for each in v.diagnoses[0]] for v in play(values)[110:])


def test_changes_that_grow_together_are_one_upset(simulate, play):
    values = simulate(samples=3000)
    values[:, :2] += np.linspace(0, 1.5, 3000)[:, None] * [1, -1]
    found = main_diagnoses(play(values))
    assert sum(diagnosis.kind == Kind.UPSET for diagnosis in found) > 0.9 * len(found) > 1000
    assert set(found[-1].shows_on) == {"TX110", "TX177"}


def test_a_tag_with_one_witness_is_never_definite(simulate, play):
    """TX173 shows almost only on TX172, so a change between the two would look the same."""
    lone, witnessed = (play(simulate(f"{tag}:step:3@1000"))[-1].diagnoses[0][0] for tag in ("TX173", "TX174"))
    assert (lone.suspects[0], lone.certainty, lone.one_witness) == ("TX173", Certainty.PROBABLE, True)
    assert (witnessed.certainty, witnessed.one_witness) == (Certainty.DEFINITE, False)


def test_an_instrument_that_errs_now_and_then_is_one_standing_fault(simulate, play):
    values = simulate(samples=1400)
    values[100:900, 2] += 2 * (np.arange(800) % 100 < 30)
    verdicts = play(values)
    assert [(f.suspects[0], f.kind) for f in main_diagnoses(verdicts[320:830])] == [("TX174", Kind.NOISE)] * 510
    assert not main_diagnoses(verdicts[1200:])
