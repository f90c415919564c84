import re
import time

import pytest

from agent.diagnosis.interface import Certainty, Diagnosis, Kind
from agent.wording.alarms import past_claim, sentence
from agent.wording.formats import zone


def describe(diagnosis, onset, wall):
    """Only C has a unit, and a loop."""
    controlled = diagnosis.suspects[:1] == ("C",)
    return sentence("cooler", diagnosis, onset, wall, "kg/s" * controlled, controlled)


def test_the_sentence():
    diagnosis = Diagnosis(("C",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 0.0302, 0.001, 0.1903)
    onset = time.mktime((2024, 1, 1, 14, 2, 0, 0, 0, -1))
    assert describe(diagnosis, onset, onset + 60) == (
        f"C reads 0.03 kg/s high (definite, since 14:02 {zone(onset)}). "
        "Its loop hides this; the true value is about 0.19 kg/s."
    )


@pytest.mark.parametrize(
    ("diagnosis", "words"),
    [
        (Diagnosis(("A",), (1.0,), Certainty.DEFINITE, Kind.GAIN, 0, 0.0, gain_percent=-9.96), "A reads 10% low ("),
        (Diagnosis(("A",), (1.0,), Certainty.PROBABLE, Kind.BIAS, 0, one_witness=True), "or the process here."),
        (Diagnosis.upset(0, ("B", "A")), "It shows on B, A. Check the process."),
    ],
)
def test_gain_errors_lone_witnesses_and_upsets_are_worded(diagnosis, words):
    assert words in describe(diagnosis, 0, 0)


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind != Kind.UPSET])
def test_every_kind_is_worded_without_a_size(kind):
    text = describe(Diagnosis(("A", "B"), (0.6, 0.4), Certainty.PROBABLE, kind, 0), 0, 0)
    assert text.endswith("It could also be B.")
    assert "nan" not in text
    assert "loop" not in text


@pytest.mark.parametrize("size", [0.5, float("nan")])
@pytest.mark.parametrize("kind", [kind for kind in Kind if kind not in (Kind.UPSET, Kind.PROCESS)])
def test_every_kind_has_a_past_tense_which_leaves_the_name_alone(kind, size):
    diagnosis = Diagnosis(("it is",), (1.0,), Certainty.DEFINITE, kind, 0, size, corrected=40, gain_percent=size)
    text = past_claim("s", diagnosis, "")
    assert text.startswith("it is ")
    assert set(re.findall(r"\b\w{2,}s\b", text[5:])) <= {"was", "its"}
    assert " is " not in text[5:]
