import time

import pytest

from agent.diagnosis.interface import Certainty, Diagnosis, Kind
from agent.wording.alarms import sentence


def describe(diagnosis, onset, wall):
    """Only C has a unit, and a loop."""
    controlled = diagnosis.suspects[:1] == ("C",)
    return sentence("cooler", diagnosis, onset, wall, "kg/s" * controlled, controlled)


def test_the_sentence():
    diagnosis = Diagnosis(("C",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 0, 0.0302, 0.001, 0.1903)
    onset = time.mktime((2024, 1, 1, 14, 2, 0, 0, 0, -1))
    assert describe(diagnosis, onset, onset + 60) == (
        "C reads 0.03 kg/s high (definite, since 14:02). Its loop hides this; the true value is about 0.19 kg/s."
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
