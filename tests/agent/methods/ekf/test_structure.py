import numpy as np

from agent.methods.ekf.decomposition import decompose


def test_two_faults_cannot_share_a_measurement_and_a_dead_end_has_no_path():
    rates = np.array([[1, 0, 1, 1, 0], [1, 1, 0, 0, 1]], bool)
    parts = decompose(["a", "b"], ["f", "g", "hidden"], rates, np.array([[1, 0, 0, 0, 0]], bool))
    assert set(parts.paths) in ({"f"}, {"g"})


def test_a_fault_takes_a_longer_path_to_leave_another_its_only_measurement():
    rates = np.array([[1, 0, 0, 1, 1], [0, 1, 0, 1, 0], [0, 1, 1, 0, 0]], bool)
    parts = decompose(["a", "b", "c"], ["f", "g"], rates, np.eye(5, dtype=bool)[[0, 2]])
    assert parts.paths == {"f": ("f", "b", "c"), "g": ("g", "a")}


def test_a_path_ends_at_the_first_measurement_that_algorithm_b_tears():
    """Both faults act on `a`. Untorn, one of them would reach `b` through it, and seem to have a measurement."""
    rates = np.array([[1, 0, 1, 1], [1, 1, 0, 0]], bool)
    assert len(decompose(["a", "b"], ["f", "g"], rates, np.eye(4, dtype=bool)[:2]).paths) == 1


def test_a_block_of_algorithm_a_that_never_settles_is_corrected_whole_if_a_measurement_sees_it():
    rates = np.array([[1, 1, 0, 0, 0], [1, 1, 0, 0, 0], [0, 1, 1, 0, 1], [0, 0, 1, 1, 0]], bool)
    arguments = ["a", "b", "c", "sump"], ["f"], rates, np.eye(5, dtype=bool)[[2]]
    assert decompose(*arguments).corrected == ("c",)
    assert decompose(*arguments, settles=lambda block: False).corrected == ("a", "b", "c")
