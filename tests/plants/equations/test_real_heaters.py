"""The two-heater balance on real runs."""

from benchmarks.accuracy import tclab


def test_a_fitted_balance_follows_another_run_and_stays_quiet(shared):
    first, *others = (tclab.read_run(shared / "data/tclab", name) for name in tclab.RUNS)
    equations, steps = tclab.fitted(first), others[-1]
    assert tclab.rms_error(equations, steps) < steps[:, :2].std(axis=0).min() / 3
    model = tclab.calibrated(equations, first, "kalman")
    for run in others:
        outcome = tclab.replayed(model, "kalman", run)
        assert outcome.judged > 0.9 * len(run)
        assert outcome.alarmed == 0
