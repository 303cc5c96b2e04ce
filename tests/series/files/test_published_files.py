import json

import pytest
from typer.testing import CliRunner

from ehms.cli import app
from ehms.series.clock import parse_time
from tests.sites import shared

# These two files do not state the unit that is known of them.
STATED = {"de_electroplating_15min_normalised.csv": "W/MWh", "pv_nrel_serf_east_2016_15min.csv": None}


@pytest.mark.parametrize("number", range(19))
def test_each_published_file_reads_with_its_own_arguments_alone(number):
    facts = json.loads(shared("series_facts.json").read_text(encoding="utf-8"))[number]
    path = shared(facts["file"])
    done = CliRunner().invoke(app, ["series", str(path), *facts["args"], "--json"], catch_exceptions=False)
    read = json.loads(done.stdout)
    values = {parse_time(interval["start"]): interval["value"] for interval in read["intervals"]}
    assert (read["unit"], len(values)) == (STATED.get(path.name, facts["unit"]), facts["intervals"])
    assert [values.get(parse_time(start)) for start, _ in facts["checks"]] == [
        value for _, value in facts["checks"]
    ]
