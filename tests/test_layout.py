"""The source tree stays small enough to take in, folder by folder."""

from collections import Counter

import pytest

from tests.sites import ROOT

MOST_MODULES = 16


@pytest.mark.parametrize("top", ["ehms", "drivers"])
def test_no_folder_holds_too_many_modules(top):
    modules = Counter(path.parent.relative_to(ROOT).as_posix() for path in (ROOT / top).rglob("*.py"))
    del modules["ehms/cli"]  # it grows with the number of commands
    assert modules
    assert {folder: count for folder, count in modules.items() if count > MOST_MODULES} == {}
