"""Nothing vanishes or merges without a word, flags overrule what was found, and limits hold."""

import gzip
import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.records import RecordOptions, files, text
from agent.records.reader import read_record


@pytest.fixture
def run(tmp_path):
    def run(content, *flags):
        named = content if isinstance(content, dict) else {"r.csv": content}
        for name, each in named.items():
            (tmp_path / name).write_bytes(each if isinstance(each, bytes) else each.encode())
        result = CliRunner().invoke(cli, ["inspect", *(str(tmp_path / name) for name in named), "--json", *flags])
        assert result.exit_code in (0, 2), result.exception
        return result.output if result.exit_code else json.loads(result.stdout)

    return run


def rows(form, count=12, first=0):
    return "".join(form.format(i=i, t=f"2024-03-18 06:{i:02}:00") + "\n" for i in range(first, first + count))


def counts(summary):
    return {name: (tag["good"], tag["max"]) for name, tag in summary["tags"].items()}


def test_the_shared_exports_are_read_as_stated(shared, run):
    folder = shared / "cases" / "exports"
    for name, right in json.loads((folder / "expected.json").read_text()).items():
        seen = run((folder / name).read_bytes())
        assert seen["start"] == right["start"], name
        for tag, facts in right["tags"].items():
            assert seen["tags"][tag]["good"] == facts["good"], name
            assert math.isclose(seen["tags"][tag]["max"], facts["max"], rel_tol=1e-6), name


def test_every_line_is_counted_once(run):
    early = "40s after startup,1\n80s after startup,2\n"
    seen = run("Report\n\nTime,A\n" + early + rows("{t},{i}") + "\n# restarted\nTime,A\n" + rows("{t},{i}", 3, 12))
    assert {what: count for what, count in seen["lines"].items() if count} == {
        "all": 23,
        "above the samples": 3,
        "without a time": 2,
        "samples": 15,
        "blank or comments": 2,
        "repeated headings": 1,
    }
    assert "lines 4 to 5" in seen["notes"][0]


def test_one_heading_in_two_files_is_two_tags_unless_they_are_the_same_samples(run):
    supply, room = "Time,Value\n" + rows("{t},6{i}"), "Time,Value\n" + rows("{t},2{i}")
    assert counts(run({"supply.csv": supply, "room.csv": room})) == {"supply": (12, 611), "room": (12, 211)}
    assert list(run({"a.csv": supply, "b.csv": supply})["tags"]) == ["Value"]
    later = run({"a.csv": supply, "b.csv": "Time,Value\n" + rows("{t},6{i}", first=12)})
    assert counts(later) == {"Value": (24, 623)}
    assert "taken for one tag" in later["notes"][0]


def test_a_column_of_modes_or_flags_is_no_column_of_tags(run):
    modes = "Time,Mode,Level\n" + rows("{t},Filling,{i}") + rows("{t},Draining,{i}", first=12)
    assert counts(run(modes))["Level"] == (24, 23)
    flags = "Time,Flags,Value\n" + rows("{t},{{start}},{i}", 1) + rows("{t},{{ }},{i}", first=1)
    assert counts(run(flags))["Value"] == (13, 12)


def test_several_values_for_each_tag_on_its_own_clock(run):
    body = rows("{t};Ofen;{i};10{i}\n{t}.5;Probe;5{i};50{i}")
    assert counts(run("Zeit;Punkt;Min;Max\n" + body)) == {
        "Ofen.Min": (12, 11),
        "Ofen.Max": (12, 1011),
        "Probe.Min": (12, 511),
        "Probe.Max": (12, 5011),
    }


def test_epoch_times_under_any_heading_in_a_long_table(run):
    seen = run("itemid,clock,value\n" + rows("71,17107416{i:02},{i}\n72,17107416{i:02},5{i}"))
    assert (seen["start"], counts(seen)) == ("2024-03-18T06:00:00Z", {"71": (12, 11), "72": (12, 511)})


def test_unknown_words_of_quality_go_by_the_commonest(run):
    body = rows("{t};Расход;{i};Хорошее") + rows("{t};Расход;99;Плохое", 1, 12)
    seen = run("Время;Параметр;Значение;Качество\n" + body)
    assert counts(seen) == {"Расход": (12, 11)}
    assert "commonest word" in seen["notes"][0]


@pytest.mark.parametrize(("top", "code", "good"), [("", -9999, 12), ("", 32767, 12), ("00", 9999, 13), ("", 5000, 13)])
def test_a_customary_code_is_bad_only_far_from_the_other_values(run, top, code, good):
    assert run("Time,A\n" + rows("{t},{i}" + top) + rows(f"{{t}},{code}", 1, 12))["tags"]["A"]["good"] == good


@pytest.mark.parametrize(("other", "good"), [(7999, 40), (-6999, 40), (3.4e38, 40), (5555, 42)])
def test_one_code_does_not_hide_another(run, other, good):
    body = rows("{t},{i}", 40) + rows("{t},-9999", 3, 40) + rows(f"{{t}},{other}", 2, 43)
    assert run("Time,A\n" + body)["tags"]["A"]["good"] == good


def test_flags_state_the_layout(run):
    table = "id,x,y,z\nwhen,unit,low,high\n" + rows("{t},7,{i},1{i}\n{t},8,2{i},3{i}")
    seen = run(table, "--header-line", "2", "--time-column", "when", "--tag-column", "2", "--value-column", "high")
    assert (seen["layout"], counts(seen)) == ("long", {"7": (12, 111), "8": (12, 311)})
    assert list(run(table, "--header-line", "1")["tags"]) == ["x", "y", "z"]
    assert "--tag-column: no column is 'unti'" in run(table, "--header-line", "2", "--tag-column", "unti")
    assert "line 90 holds no names" in run(table, "--header-line", "90")


def test_a_reading_with_no_good_value_is_refused_and_the_flags_are_named(run):
    refusal = run("Time,Remark\n" + rows("{t},seen by shift {i}"))
    assert "has a single good value" in refusal
    assert "--value-column" in refusal


def test_the_encoding_is_named_and_can_be_given(run):
    content = ("Čas;Průtok vody\n" + rows("{t};{i}")).encode("cp1250")
    assert "cp1250" in run(content)["notes"][0]
    given = run(content, "--encoding", "cp1252")
    assert (list(given["tags"]), given["notes"]) == (["Prùtok vody"], [])
    assert "name an encoding" in run(content, "--encoding", "hex")


def test_limits(run, monkeypatch):
    assert "longer than the limit of 4 MB" in run("Time,A\n" + "1," * 2_100_000 + "\n" + rows("{t},{i}"))
    assert "200 times its size" in run(gzip.compress(b"Time,A\n" + (b"0" * 999 + b"\n") * 110_000, 6))
    monkeypatch.setattr(text, "MAX_ROWS", 10)
    assert "rows. Split it" in run("Time,A\n" + rows("{t},{i}"))


def test_a_file_of_many_blocks_reads_as_one_of_a_single_block(tmp_path, monkeypatch):
    path, shares = tmp_path / "r.csv", []
    path.write_bytes(("Zeit;Rücklauf;B\n" + rows("{t};{i},5;-{i}", 60)).replace("\n", "\r\n").encode("utf-16"))
    monkeypatch.setattr(files, "BLOCK_BYTES", 333)
    record = read_record(path, RecordOptions(), ["Rücklauf"], progress=shares.append)
    np.testing.assert_array_equal(record.values, np.arange(60)[:, None] + 0.5)
    assert len(shares) > 10
    assert shares == sorted(shares)


def test_runs_that_each_count_from_zero_are_put_end_to_end(tmp_path):
    (tmp_path / "a.csv").write_text("Time (s),Heater,T\n" + "".join(f"{3 * i},{i},1\n" for i in range(8)))
    (tmp_path / "b.csv").write_text("Time (s),Heater (%)\n" + "".join(f"{i},{100 + i}\n" for i in range(12)))
    record = read_record([tmp_path / "a.csv", tmp_path / "b.csv"])
    assert (record.names, record.period_s) == (("Heater", "T"), 3)
    np.testing.assert_array_equal(record.values[:, 0], [*range(8), *[np.nan] * 10, 100, 103, 106, 109])
    assert np.isnan(record.values[8:, 1]).all()
