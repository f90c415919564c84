"""Finding the units of a site from its names."""

import numpy as np
import pytest

from agent.commission.proposal.repeats import families

LEVELS = {"FT": 100, "PT": 5, "TT": 60, "IT": 900}


def columns(name_of, units):
    random = np.random.default_rng(0)
    drives = {unit: random.normal(size=300).cumsum() for unit in units}
    return {
        name_of(unit, role): level * (1 + (drives[unit] + random.normal(size=300)) / 200)
        for unit in units
        for role, level in LEVELS.items()
    }


@pytest.mark.parametrize(
    ("form", "units", "role"),
    [
        ("{unit}.{role}101", ["U01", "U02", "U03", "U10", "U11"], "<unit>.FT101"),
        ("{role}-{unit}01.PV", ["1", "2", "3", "12"], "FT-<unit>.PV"),
        ("{role}7_{unit}", ["east", "west"], "FT7_<unit>"),
        ("Site/P101{unit}/{role}", ["A", "B", "C"], "Site/<unit>/FT"),
        ("P{unit}_{role}{unit}01", ["07", "08", "09", "10"], "P<unit>_FT<unit>01"),
    ],
)
def test_the_unit_is_found_wherever_it_stands_in_the_name(form, units, role):
    (family,) = families(
        columns(lambda unit, role: form.format(unit=unit, role=role), units) | {"AMBIENT": np.arange(300.0)}
    )
    assert (len(family.units), family.roles[0], len(family.tags)) == (len(units), role, 4 * len(units))


def test_two_families_and_a_unit_that_lacks_a_tag():
    found = columns("P{}.{}".format, "12345") | columns("E{}.{}9".format, "6789")
    del found["P3.TT"]
    assert [(len(each.units), len(each.tags)) for each in families(found)] == [(5, 19), (4, 16)]


def test_the_inlet_and_outlet_of_one_unit_are_no_copies():
    inlet = columns("{1}10{0}".format, "1")
    assert families(inlet | {name[:-1] + "2": each * 1.1 for name, each in inlet.items()}) == []
