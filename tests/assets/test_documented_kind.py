import re
import subprocess
import sys

from tests.sites import ROOT

# A fresh process, since the site file's model is put together from the register on import.
PLAN = """
import sys
from pathlib import Path

import ehms.assets
import ehms.assets.kinds as kinds

folder = Path(sys.argv[1])
ehms.assets.__path__.append(str(folder / "ehms/assets"))
from ehms.assets.heater import spec as heater
from ehms.assets.kinds import Kind

kinds.KINDS += eval((folder / "ehms/assets/kinds.py").read_text())

from ehms.site.loading import load_site
from tests.sites import plan_of, told

plan = plan_of(load_site(folder), [1, 5])
print(told(plan, "boiler", "power"), plan.cost)
"""


def test_the_kind_on_the_page_plans(tmp_path):
    page = (ROOT / "docs/asset-kinds.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-c", PLAN, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.stdout == "[10.0, 2.0] 20.0\n", done.stderr
