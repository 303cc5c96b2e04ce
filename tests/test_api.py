import pandas as pd
import pytest

import ehms


def test_the_library_takes_a_file_and_names_bad_input(tmp_path):
    site = ehms.load_site("flour-mill", {"control.step": "1 h", "control.horizon": "2 h"})
    (tmp_path / "p.csv").write_text("time,price\n2026-06-01T05:00Z,7\n2026-06-01T06:00Z,8\n")
    assert [step.price for step in ehms.plan(site, prices=tmp_path / "p.csv").steps] == [7, 8]
    times = pd.to_datetime(
        [f"2026-06-01T{clock}Z" for clock in ("05:00", "05:30", "06:00", "07:00", "08:00")]
    )
    mixed = ehms.plan(site, prices=pd.Series([1, 3, 8, 9, 9], times))
    assert [(step.price, step.filled) for step in mixed.steps] == [(2, []), (8, [])]
    with pytest.raises(ehms.InputError, match="n/a"):
        ehms.plan(site, prices=pd.Series([1, "n/a", 8, 9, 9], times))
    with pytest.raises(ehms.InputError, match="times with a zone"):
        ehms.plan(site, prices=pd.Series([1, 2], pd.date_range("2026-06-01", periods=2, freq="h")))
    with pytest.raises(ehms.InputError, match=r"changes\['control.stp'\].*did you mean 'step'"):
        ehms.load_site("flour-mill", {"control.stp": "1 h"})
