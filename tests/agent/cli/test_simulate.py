import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.records.reader import read_record

RECORD = "time,A,B\n2025-01-01T00:00:00Z,1,5\n2025-01-01T00:00:10Z,2,\n2025-01-01T00:00:20Z,3,7\n"


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(RECORD)
    return lambda line: CliRunner().invoke(cli, ["simulate", *line.split()], catch_exceptions=False)


def test_faults_are_added_to_a_record(simulate, tmp_path):
    simulate("in.csv --fault A:step:10@10s..20s --fault B:spike:1@0 --out out.csv")
    assert (tmp_path / "out.csv").read_text() == RECORD.replace("Z,2,", "Z,12,").replace("1,5", "1,6")


def test_a_seed_gives_one_record_of_the_length_asked_for(simulate, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        simulate(f"exchanger --duration 10m --seed {seed} --out {name}.csv")
    a, b, c = (read_record(tmp_path / f"{name}.csv") for name in "abc")
    assert len(a.times) * a.period_s == 600
    assert np.array_equal(a.values, b.values)
    assert not np.array_equal(a.values, c.values)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("boiler --out out.csv", "exchanger"),
        ("exchanger --out out.csv", "--duration"),
        ("exchanger --duration 0 --out out.csv", "above zero"),
        ("exchanger --duration 99999d --out out.csv", "at most"),
        ("exchanger --duration 1m --speed nan --out out.csv", "above zero"),
        ("exchanger --duration 1m --fault TX999:step:1@0 --out out.csv", "TX110"),
        ("in.csv --fault nonsense --out out.csv", "TAG:KIND"),
        ("in.csv --out in.csv", "overwrite"),
    ],
)
def test_bad_usage_names_the_cure(simulate, tmp_path, line, cure):
    result = simulate(line)
    assert result.exit_code == 2
    assert cure in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
    assert (tmp_path / "in.csv").read_text() == RECORD
