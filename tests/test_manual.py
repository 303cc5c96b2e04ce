"""What the manual tells a reader to type, works."""

import os
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import ehms
from tests.brokers import PROGRAM, Listener, free_port, wait_until
from tests.sites import AMPLE_SECONDS, ROOT, UNTIL_GAP

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    if not PROGRAM:
        pytest.skip("Mosquitto is not installed")
    port, web, started, printed = free_port(), free_port(), [], ""
    path = os.pathsep.join([str(Path(sys.executable).parent), str(Path(PROGRAM).parent), os.environ["PATH"]])

    def shell(text, **options):
        folder = tmp_path / "sawmill" if (tmp_path / "sawmill").exists() else tmp_path
        text = text.replace("1884", str(port)).replace("8642", str(web))
        return subprocess.Popen(
            ["sh", "-ec", text], cwd=folder, env={**os.environ, "PATH": path}, text=True, **options
        )

    def output(text):
        process = shell(text, stdout=subprocess.PIPE)
        said = process.communicate(timeout=AMPLE_SECONDS)[0]
        return process.returncode == 0 and (said or "nothing")

    try:
        for block in blocks("tutorial.md", "sh"):
            if block.endswith("&\n"):
                started.append(shell(f"{block}wait", start_new_session=True))
            elif "--live" in block:  # it fails until the stand-in has started
                printed += wait_until(partial(output, block))
            elif "status" in block:
                heard = Listener(port)
                printed += wait_until(lambda text=block: "Plan " in (said := output(text) or "") and said)
            else:
                printed += output(block) or pytest.fail(block)
        wait_until(lambda: [p for p in heard.bodies("ehms/sawmill/plan") if p["steps"][0]["limit_kw"] == 50])
        assert heard.bodies("ehms/sawmill/setpoint/saw") == []
        heard.close()
    finally:
        for process in started:
            os.killpg(process.pid, signal.SIGKILL)
    assert re.search(r"MISSED   planks: short of 12 t .*, by 4 t", printed) and "Why      planks" in printed
    # The tutorial keeps the default time budgets, so how much its backtest saves depends on the machine.
    assert re.search(r"(Saved|Lost) +[\d.]+ EUR", printed) and "Rules    none broken" in printed
    assert "sawmill: running, in shadow mode" in printed
    assert {"plan.html", "backtest.html", "ehms.db"} <= {
        file.name for file in (tmp_path / "sawmill").iterdir()
    }


def test_the_library_example(monkeypatch):
    load_site, until_gap = ehms.load_site, dict(setting.split("=") for setting in UNTIL_GAP)
    monkeypatch.setattr(ehms, "load_site", lambda name, changes: load_site(name, changes | until_gap))
    names = {}
    exec(blocks("library.md", "python")[0], names)
    frame, plan = names["frame"], names["plan"]
    assert list(frame.index) == list(names["hours"]) and str(frame.index.tz) == "Etc/GMT+5"
    assert frame["grinder.rate [t/h]"].sum() == pytest.approx(20)
    energy = frame["power [kW]"] @ frame["price [CAD/MWh]"] / 1000
    assert plan.verified and plan.breakdown["energy"] == pytest.approx(energy)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
