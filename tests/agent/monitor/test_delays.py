import itertools
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.diagnosis.interface import Certainty, Diagnosis, Kind, State, Verdicts
from agent.monitor.delays import AlarmDelays
from agent.monitor.snapshot import flagged
from plants.exchanger.plant import Exchanger
from tests.agent.monitor.watching import Watching, ever

TAGS = ("A", "B")
STATES = {".": State.OK, "_": State.NO_DATA, "s": State.STARTING, "A": State.FAULT, "B": State.FAULT, "&": State.FAULT}


def verdicts(letters):
    diagnoses = {
        index: tuple(Diagnosis((tag,), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0) for tag in letter.replace("&", "BA"))
        for index, letter in enumerate(letters)
        if STATES[letter] == State.FAULT
    }
    nothing = np.zeros((len(letters), 2), dtype=bool)
    state = np.array([STATES[letter] for letter in letters], dtype=np.int8)
    return Verdicts(state, diagnoses, np.zeros(len(letters)), nothing * 0.0, nothing, nothing, nothing[:, 0])


def step(delays, letters, missing):
    """The states and the diagnoses that are shown."""
    seen = verdicts(letters)
    state, diagnoses, _ = delays.run(seen.state[None], {0: seen.diagnoses}, seen.extrapolating[None], missing[None])
    return state[0], diagnoses.get(0, {})


def show(history, on_delay, off_delay, a_missing=()):
    """One letter a sample: `.` ok, `_` no data, `s` starting, `&` both, or the suspect. Gives states and flags."""
    alarms = AlarmDelays([TAGS], [on_delay], [off_delay])
    states, flags = "", []
    for count, letter in enumerate(history):
        state, diagnoses = step(alarms, letter, np.array([[count in a_missing, False]]))
        states += "s.F_"[state[0]]
        flags.append("".join(flagged(diagnoses.get(0, ()))).replace("BA", "&") or "-")
    return states, "".join(flags)


@pytest.mark.parametrize(
    ("history", "on_delay", "off_delay", "states", "flags"),
    [
        ("s.A.", 0, 0, "s.F.", "--A-"),
        ("AA.AAA", 2, 0, ".....F", "-----A"),
        ("ABA", 2, 0, "..F", "--A"),
        ("AB...", 0, 2, "FFFF.", "ABBB-"),
        ("AA..A...", 1, 2, ".FFFFFF.", "-AAAAAA-"),
        ("A___s..", 0, 1, "F___sF.", "AAAAAA-"),
        ("AA&..", 1, 1, ".FFF.", "-AAA-"),
        ("AA&&A", 1, 0, ".FFFF", "-AA&A"),
        ("&.A&", 1, 0, "...F", "---A"),
        ("A_A_A", 2, 0, "._._F", "----A"),
    ],
)
def test_delays(history, on_delay, off_delay, states, flags):
    assert show(history, on_delay, off_delay) == (states, flags)


def test_a_flag_stays_up_while_its_own_tag_gives_no_reading():
    assert show("A....", 0, 0, a_missing={1, 2}) == ("FFF..", "AAA--")
    assert show("AB", 0, 0, a_missing={1}) == ("FF", "A&")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.tuples(st.text("._sAB&", min_size=20, max_size=20), st.integers(0, 3), st.integers(0, 3)), min_size=1)
)
def test_sections_are_independent_and_blindness_changes_no_flag(sections):
    histories, on_delays, off_delays = zip(*sections, strict=True)
    alarms = AlarmDelays([TAGS] * len(sections), on_delays, off_delays)
    missing = np.zeros((len(sections), 2), dtype=bool)
    together = [step(alarms, letters, missing)[0] for letters in zip(*histories, strict=True)]
    for index, section in enumerate(sections):
        states, flags = show(*section)
        assert "".join("s.F_"[state[index]] for state in together) == states
        for letter, state, (before, after) in zip(section[0], states, itertools.pairwise("-" + flags), strict=True):
            if letter in "_s":
                assert (state, after) == (letter, before)


def test_an_impossible_reading_is_over_once_it_is_read_again_though_the_filters_need_longer(exchanger_model):
    design = exchanger_model.designs["kalman"]
    slow = replace(design, bank=replace(design.bank, settling=np.full((100, 2), 4.0)))
    values = np.array(list(islice(Exchanger().simulate(seed=1), 300)))
    values[200:204, 0] = -9999
    shown = Watching(replace(exchanger_model, designs={"kalman": slow})).play(values)
    assert (shown[203], ever(shown[215:])) == ({"TX110"}, set())
