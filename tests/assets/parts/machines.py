"""A press that makes 1 t/h on 10 kW, for cases that are solved by hand."""

from tests.sites import tiny_site


def press_text(keys, tonnes=0, hours=6, stores=""):
    due = f", produce: {tonnes} t by 2026-06-01T{hours:02}:00" if tonnes else ""
    defaults = {"rate": "1 t/h", "power": "10 kW"}
    missing = "".join(f"{key}: {value}, " for key, value in defaults.items() if not keys.startswith(key))
    return f"""
stores: {{goods: {{unit: t{due}}}, {stores}}}
processes: {{press: {{makes: {{goods: 1}}, {missing}{keys}}}}}
"""


def press(*arguments, **options):
    return tiny_site(press_text(*arguments, **options))
