"""Each slip in a site file is refused with its line, key and cause."""

from pathlib import Path

import pytest

from ehms.errors import InputError
from ehms.site.loading import build_site
from ehms.sitefile.document import Document

SAWMILL = """\
name: sägewerk
timezone: Europe/Berlin
tariff:
  currency: EUR
  energy: 120 EUR/MWh
stores:
  logs: {unit: t, unlimited: true}
  boards: {capacity: 40 t, produce: 10 t per day}
processes:
  säge: &saw
    rate: 1 .. 2 t/h
    takes: {logs: 1.5}
    makes: {boards: 1}
    power: 30 kWh/t
"""
PRICE = "120 EUR/MWh"


def load(text, *overrides):
    document = Document.parse(text, "s.yaml")
    for override in overrides:
        document.override(override)
    return build_site(document, Path())


def refusal(text, *overrides):
    with pytest.raises(InputError) as error:
        load(text, *overrides)
    return str(error.value)


@pytest.mark.parametrize(
    ("right", "wrong", "place", "cause"),
    [
        ("Europe/Berlin", "Berlin", "2: timezone", "did you mean 'Europe/Berlin'?"),
        ("Europe/Berlin", "UTC+1", "2: timezone", "an offset, not a time zone"),
        ("sägewerk", "my mill", "1: name", "is not a name"),
        ("currency: EUR", "currency: CHF", "5: tariff.energy", "another currency"),
        ("  currency: EUR\n", "", "3: tariff", "'currency' is missing"),
        (PRICE, "0.12", "5: tariff.energy", "needs a unit"),
        (PRICE, "{daily: [19,5, 16,2], unit: ct/kWh}", "5", "decimals with a point"),
        (PRICE, f"{{daily: {[1] * 20}, unit: ct/kWh}}", "5: tariff.energy.daily", "20 values"),
        (PRICE, "{daily: 1 EUR/kWh, unit: t}", "5: tariff.energy.unit", "cannot be converted"),
        (PRICE, "{weekly: {mon-fri: 1 ct/kWh}}", "5: tariff.energy.weekly", "some weekdays have no value"),
        (PRICE, "{file: absent.csv}", "5: tariff.energy.file", "no such file"),
        (PRICE, '{file: "C:\\0ld.csv"}', "5: tariff.energy.file", "single quotes"),
        ("unit: t", "unit: BAG", "7: stores.logs", "cannot hold 'BAG'"),
        ("unit: t", "unit: pcs/h", "7: stores.logs", "is a rate"),
        ("40 t", "40 t, initial: 41000 kg", "8: stores.boards.initial", "more than 'capacity'"),
        ("per day", "per dya", "8: stores.boards.produce", "did you mean 'day'?"),
        ("  säge:", "  logs:", "10: processes.logs", "already taken by a store"),
        ("2 t/h", "2 t", "11: processes.säge.rate", "not a rate"),
        ("logs: 1.5", "log: 1.5", "12: processes.säge.takes.log", "did you mean 'logs'?"),
        ("logs: 1.5", "logs: 1,5", "12: processes.säge.takes.5", "decimals with a point"),
        ("logs: 1.5", "logs: 1.5 m3/t", "12: processes.säge.takes.logs", "does not fit a store in t"),
        ("power:", "pwoer:", "14: processes.säge.pwoer", "did you mean 'power'?"),
        ("30 kWh/t", "30 kWh", "14: processes.säge.power", "is not a power"),
    ],
)
def test_a_wrong_value(right, wrong, place, cause):
    message = refusal(SAWMILL.replace(right, wrong))
    assert message.startswith(f"s.yaml:{place}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("added", "place", "cause"),
    [
        ("    window:", "15: processes.säge.window", "has no value"),
        ("    window: []", "15: processes.säge.window", "must not be empty"),
        ("    window:\n    - mon\n    - teu", "17: processes.säge.window[1]", "did you mean 'tue'?"),
        ("    window: 2026-13-45", "15: processes.säge.window", "is not a time"),
        ("    min_run:1 h", "15", "a space after the colon"),
        ("    min_run: !hours 1", "15: processes.säge.min_run", "tags"),
        ("    power: 1 kW", "15", "given twice"),
        ("   min_run: 1 h", "15", "indentation"),
        ("\tmin_run: 1 h", "15", "a tab"),
        ("---\nname: other", "15", "second document"),
        ("  sa\u0308ge: {power: 1 kW}", "15: processes.säge", "given twice"),
        ("  true: {power: 1 kW}", "15: processes.True", "needs quotes"),
        ("  copy: *sav", "15", "undefined alias"),
        ("  copy: &saw {power: 1 kW}", "15", "already set on line 10"),
        ("  copy:\n    <<: *saw\n    power: 1 kg", "17: processes.copy.power", "is not a power"),
        ("background:", "15: background", "has no value"),
        ("dependencies:\n- parallel: [säge, sage]", "16: dependencies[0].parallel[1]", "mean 'säge'?"),
        ("control: {margin: 1}", "15: control.margin", "did you mean '1 %'?"),
        ("control: {horizon: 250000 h}", "15: control.horizon", "longer than a year"),
        ("control: {horizon: 200 d}", "15: control.horizon", "19,200 steps"),
        ("control: {step: 1 s}", "15: control.step", "86,400 steps"),
        ("version: 2", "15: version", "version 1, not 2"),
    ],
)
def test_a_wrong_line(added, place, cause):
    message = refusal(SAWMILL + added + "\n")
    assert message.startswith(f"s.yaml:{place}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("control.mode", "key.path=value"),
        ("contrl.mode=control", "did you mean 'control'?"),
        ("control.stp=null", "did you mean 'step'?"),
        ("name.first=x", "name has no part 'first'"),
        ("name=[x", "not valid YAML"),
    ],
)
def test_a_wrong_override_is_blamed_on_its_option(override, cause):
    message = refusal(SAWMILL, override)
    assert message.startswith(f"--set {override}: ")
    assert cause in message


@pytest.mark.parametrize("text", ["", "# only a comment\n", "- a list\n"])
def test_a_file_without_keys(text):
    assert "ehms init" in refusal(text)


def test_aliases_that_multiply_are_refused():
    levels = [f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 10)}]" for n in range(1, 10)]
    assert "too large" in refusal("\n".join(["k0: &k0 x", *levels]))


def test_a_copy_changes_without_its_original():
    text = SAWMILL + "  copy: *saw\n  small: {<<: *saw, rate: 1 t/h}\n"
    processes = load(text, "processes.copy.rate=3 t/h").spec.processes
    assert {name: spec.rate.high for name, spec in processes.items()} == {"säge": 2, "copy": 3, "small": 1}


def test_names_stay_as_typed():
    site = load(SAWMILL + "  007: *saw\n  7: *saw\ndependencies: [{parallel: [007, sa\u0308ge]}]\n")
    assert list(site.spec.processes) == ["säge", "007", "7"]
    assert site.spec.dependencies[0].parallel == ["007", "säge"]


def test_overrides_reach_into_lists_and_null_removes():
    text = SAWMILL + "    window: [mon, tue]\n    max_run: 2 h\n"
    saw = load(text, "processes.säge.window[1]=fri", "processes.säge.max_run=null").spec.processes["säge"]
    assert (saw.window, saw.max_run) == (["mon", "fri"], None)
