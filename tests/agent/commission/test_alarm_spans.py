"""Replay counts the alarms that an operator would have had."""

import numpy as np

from agent.commission.alarm_spans import Courses
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, State
from agent.monitor.events import Moment
from agent.monitor.lifecycle import Lifecycle, Subject


def found(*suspects):
    return (Diagnosis(suspects, (0.5, 0.4), Certainty.PROBABLE, Kind.BIAS, 0, 1.0, 0.1, 1.0),)


def incidents(diagnoses, states, period_s):
    courses, lifecycle = Courses(), Lifecycle("", period_s, lambda _: Subject(), lambda _: None)
    for sample in range(len(states)):
        lifecycle.step(Moment(sample * period_s, sample * period_s), diagnoses.get(sample, ()))
        for alarm in lifecycle.alarms_of(diagnoses.get(sample, ())):
            courses.add(sample, alarm)
    return courses.spans(states, str)


def test_two_suspects_that_take_turns_are_one_incident_and_a_later_fault_is_another():
    diagnoses = {sample: found("A", "B") if sample % 30 < 20 else found("B", "A") for sample in range(10, 200)}
    diagnoses |= {sample: found("C", "A") for sample in range(500, 550)}
    states = np.where(np.isin(range(600), list(diagnoses)), State.FAULT, State.OK).astype(np.int8)
    spans = [
        (each.first, each.last, each.diagnosis.suspects[0], each.also_named)
        for each in incidents(diagnoses, states, 10)
    ]
    assert spans == [(10, 199, "A", ("B",)), (500, 549, "C", ())]


def test_an_alarm_begins_no_later_than_it_is_raised():
    diagnoses = {sample: found("A", "B") for sample in range(10, 50)}
    (alarm,) = incidents(diagnoses, np.full(60, State.FAULT, np.int8), 10)
    assert alarm.onset == 10 < alarm.found_at - alarm.diagnosis.age
