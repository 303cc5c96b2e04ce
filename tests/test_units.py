import re

import pytest

from ehms.errors import InputError
from ehms.spec.fields import Range
from ehms.units import Quantity


@pytest.mark.parametrize(
    ("written", "unit", "value"),
    [
        ("1.5 h", "s", 5400),
        ("15min", "h", 0.25),
        ("2 MW", "kW", 2000),
        ("3.6 MJ/kg", "kWh/t", 1000),
        ("1 m³/h", "l/h", 1000),
        ("48 t per day", "t/h", 2),
        ("12 ct/kWh", "EUR/MWh", 120),
        ("−5 €/MWh", "EUR/kWh", -0.005),
        ("7 $/kW", "CAD/MW", 7000),
        ("30 GBp/kWh", "GBP/kWh", 0.3),
        ("1 kWh/(t h)", "kW/t", 1),
        ("2 %", "", 0.02),
        ("1e3\u202fW", "kW", 1),
    ],
)
def test_conversion(written, unit, value):
    assert Quantity.parse(written).to(unit) == pytest.approx(value)


@pytest.mark.parametrize(
    ("written", "unit", "cause"),
    [
        ("5 mW", "kW", "did you mean 'MW'?"),
        ("15 m", "s", "did you mean 'min'?"),
        ("15", "s", "such as '15 min'"),
        ("1 h 30 min", "s", "one number and then its unit"),
        ("5 tons", "t", "'t' for metric tonnes"),
        ("1,5 kW", "kW", "decimals with a point"),
        ("1\u202f000 kW", "kW", "without a separator"),
        ("5 kWh", "kW", "cannot be converted"),
        ("400 kVA", "kW", "without a power factor"),
        ("400 kvar", "kW", "cannot be converted"),
        ("5 USD", "EUR", "another currency"),
        ("5 $", "EUR", "another currency"),
        ("5 eur", "EUR", "did you mean 'EUR'?"),
        ("5 kWh/", "kW", "incomplete"),
        ("1e30 kW", "kW", "too large"),
        (float("nan"), "", "not a number"),
        (True, "", "expected a number"),
    ],
)
def test_refusal(written, unit, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Quantity.parse(written).to(unit)


@pytest.mark.parametrize("written", ["0.5 .. 2 t/h", "0.5..2t/h", "500 kg/h .. 2 t/h", "5e-1 .. 2 t/h"])
def test_a_range_is_in_the_unit_at_its_end(written):
    assert Range.parse(written) == Range(0.5, 2, "t/h")


@pytest.mark.parametrize("written", ["0.1...2 t/h", "1-2 t/h", "1 t/h to 2 t/h", "1…2 t/h", [1, 2]])
def test_other_ways_to_write_a_range_are_refused(written):
    with pytest.raises(InputError, match="two dots"):
        Range.parse(written)
