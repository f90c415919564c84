import numpy as np

from agent.runtime.save.journal import Journal, Stored
from agent.runtime.save.packing import pack, unpack


def test_numpy_values_are_saved_as_plain_ones():
    assert unpack(pack({"model": "m", "state": [np.int64(3), np.True_, np.zeros(1)]}))["state"] == [3, True, [0.0]]


def test_a_state_that_cannot_be_packed_does_not_stop_the_others(tmp_path):
    journal = Journal(tmp_path)
    assert journal.store([], {"bad": lambda: pack({"state": object()})}).wait(30)
    assert journal.store([], {"good": lambda: b"saved"}).wait(30)
    assert journal.states() == {"good": Stored(b"saved", None)}
    journal.close()
