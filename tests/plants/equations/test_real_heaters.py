"""The two-heater balance on real runs."""

from benchmarks.accuracy import tclab


def test_a_balance_fitted_to_two_runs_is_quiet_on_the_third_and_names_a_falsified_heater(shared):
    found = list(tclab.outcomes(shared / "data/tclab", "residual-model"))
    for sound in (each for heater, each in found if not heater):
        assert sound.judged > 150
        assert sound.alarmed < 0.05 * sound.judged
    assert sum(each.blamed == (heater,) for heater, each in found if heater) >= 5
