"""The schema, the examples and the reference say what the code does."""

import json
import re

import pytest
from jsonschema import Draft202012Validator

from ehms.cli.sites import site_schema
from ehms.site.loading import build_site, examples, load_site
from ehms.site.warnings import warnings
from ehms.sitefile.document import Document
from ehms.sitefile.spec import SiteSpec
from tests.sites import MONDAY, ROOT

SCHEMA = json.loads((ROOT / "config/site.schema.json").read_text(encoding="utf-8"))
EDITOR = Draft202012Validator(SCHEMA)
REFERENCE = (ROOT / "docs/site-file.md").read_text(encoding="utf-8")
WHOLE, *PARTS = re.findall(r"```yaml\n(.*?)```", REFERENCE, re.DOTALL)


def test_the_schema_is_current():
    Draft202012Validator.check_schema(SCHEMA)
    assert site_schema() == SCHEMA, "run `make schema`"


@pytest.mark.parametrize("name", examples())
def test_examples_are_valid(name):
    site = load_site(name)
    EDITOR.validate(site.document.data)
    assert warnings(site, MONDAY) == []


@pytest.mark.parametrize(
    "slip",
    [
        "tarif=1",
        "control.mode=shadw",
        "tariff.energy.dayly=[1]",
        "stores.flour.produce={amount: 1 t, pre: day}",
        "processes.pump.minrun=1 h",
        "dependencies.0.paralel=[a, b]",
        "drivers.mqt={}",
        "drivers.mqtt.prot=1",
    ],
)
def test_the_schema_refuses_a_misspelling(slip):
    document = load_site("flour-mill").document
    document.override(slip)
    assert not EDITOR.is_valid(document.data)


@pytest.mark.parametrize("part", ["{}", *PARTS], ids=lambda part: part.partition(":")[0])
def test_the_examples_of_the_reference_load(part, tmp_path):
    """The first is a whole site; each other one replaces sections of it."""
    (tmp_path / "load.csv").write_text("time,hall\n2026-06-01T00:00Z,1\n2026-06-01T01:00Z,2\n")
    document = Document.parse(WHOLE, "whole")
    document.data.update(Document.parse(part, "part").data)
    EDITOR.validate(document.data)
    assert warnings(build_site(document, tmp_path), MONDAY) == []


def test_the_reference_names_every_key():
    schema = SiteSpec.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part.get("properties", ())}
    linked = set(re.findall(r"\]\(([\w-]+\.md)", REFERENCE))
    pages = REFERENCE + "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in linked)
    assert {key for key in keys if f"`{key}`" not in pages} == set()
