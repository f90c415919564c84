"""Both PCA methods, from a record to diagnoses and the replay report."""

import functools

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Kind, Roles
from agent.errors import InputError
from agent.methods.pca.diagnoser import PcaDiagnoser
from agent.reports.contributions import alarm_shares

ROLES = Roles(("A", "B", "C", "D"), ("E",))
both = pytest.mark.parametrize("method", ["pca", "kernel-pca"])


def meters(count, seed):
    """Five meters that follow one load."""
    rng = np.random.default_rng(seed)
    return 50 + rng.uniform(-5, 5, (count, 1)) * [1, 2, -1, 1.5, 1] + 0.1 * rng.normal(size=(count, 5))


def fitted(values, method):
    model, notes = fit_model(values, ROLES, 60.0, method)
    return model.designs[method], notes


@functools.cache
def design_of(method):
    return fitted(meters(600, 0), method)[0]


def judge(design, readings):
    method = PcaDiagnoser(design)
    return [method.step(values[:4], values[4:]) for values in readings]


@both
@pytest.mark.parametrize(("tag", "size"), [(1, 4.0), (4, -3.0), (2, 1e6)])
def test_a_bias_is_named_sized_and_cleared(method, tag, size):
    readings = meters(70, 1)
    readings[30:60, tag] += size
    readings[45:55, 0] = np.nan
    judged = judge(design_of(method), readings)
    assert [bool(each.diagnoses) for each in judged] == [False] * 30 + [True] * 30 + [False] * 10
    for each in (judged[50], judged[59]):
        assert each.diagnoses[0].suspects == (ROLES.tags[tag],)
        assert each.diagnoses[0].size == pytest.approx(size, abs=0.2)
    assert alarm_shares(design_of(method), readings[30:60])["Reconstruction"][tag] > 0.95


@both
def test_a_change_that_no_one_tag_explains_blames_none(method):
    [diagnosis] = judge(design_of(method), meters(10, 1) + np.array([6, -9, 6, 0, 0]))[-1].diagnoses
    assert (diagnosis.suspects, diagnosis.kind) == ((), Kind.UPSET)


def test_the_kernel_sees_a_reading_inside_a_curve_that_linear_pca_cannot():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, (800, 1))
    ring = np.cos(angle + np.arange(5)) + 0.01 * rng.normal(size=(800, 5))
    found = {name: judge(fitted(ring, name)[0], np.zeros((1, 5)))[0].score > 1 for name in ("pca", "kernel-pca")}
    assert found == {"pca": False, "kernel-pca": True}


def test_a_spike_in_the_record_does_not_blunt_the_limit():
    values = meters(600, 0)
    values[100, 1] = 9999
    assert fitted(values, "pca")[0].limit == pytest.approx(design_of("pca").limit, rel=0.1)


def test_a_tag_that_never_moved_is_shown_as_unchecked():
    values = meters(200, 0)
    values[:, 2] = 7
    design, notes = fitted(values, "pca")
    assert "Not checked, for never moving in the record: C." in notes
    assert judge(design, values[:1])[0].unchecked.tolist() == [False, False, True, False, False]


def test_a_record_with_too_few_whole_samples_is_refused_by_tag():
    values = meters(200, 0)
    values[50:, 3] = np.nan
    with pytest.raises(InputError, match=r"Only 50 samples.*fewest, D"):
        fitted(values, "pca")


@both
def test_the_replay_report_plots_contributions(method, tmp_path):
    faulty = meters(60, 1)
    faulty[30:, 1] += 4
    for name, values in (("normal", meters(200, 0)), ("faulty", faulty)):
        np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",", header="A,B,C,D,E", comments="")
    for arguments in (
        ["fit", tmp_path / "normal.csv", "--outputs", "A,B,C,D,E", "--method", method, "--out", tmp_path / "site"],
        ["replay", tmp_path / "site" / "plantwatch.yaml", tmp_path / "faulty.csv", "--report", tmp_path / "r.html"],
    ):
        result = CliRunner().invoke(cli, [*map(str, arguments), "--period", "60s"])
        assert result.exit_code == 0, result.output
    page = (tmp_path / "r.html").read_text()
    for text in ("Contributions to the longest alarms", "SPE and T-squared", "Look at B."):
        assert text in page
