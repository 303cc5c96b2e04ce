"""What a column's name says: its words and its unit."""

import re

from ehms.errors import InputError
from ehms.units import check_unit, factor

_POWER = r"[kmg]?w(?:hr?)?"
_MONEY = r"eur|usd|cad|aud|nzd|gbp|chf|sek|nok|dkk|pln|czk|cny|jpy|inr|ct|cents?"
_USUAL_CASE = {
    unit.lower(): unit
    for unit in ("W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh", "ct", "EUR", "USD", "CAD", "AUD", "GBP")
}
_BARE_UNIT = re.compile(
    rf"(?<![^\W_])(?:({_MONEY}|[€$£¢]|p(?=/))(?:[ _]per[ _]|[ _]?/[ _]?|[ _]))?({_POWER})$", re.IGNORECASE
)


def words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def is_unit(text: str) -> bool:
    """Whether this is meant as a unit, even one that ehms cannot convert."""
    if re.search(rf"(?<![^\W\d_])(?:{_POWER}|{_MONEY})(?![^\W\d_])", text, re.IGNORECASE):
        return True
    if re.fullmatch("[A-Z]{3}(/[A-Z]+)?", text):  # An abbreviation, which would pass for a currency.
        return False
    try:
        return bool(check_unit(text))
    except InputError:
        return False


def stated_unit(name: str) -> str | None:
    """The unit in "price [EUR/MWh]", "load (kW)", "price in ct/kWh" or "Usage_kWh"."""
    square = re.findall(r"\[([^\]]+)\]", name)
    bracketed = square + re.findall(r"\(([^)]+)\)", name)
    if unit := next((text for text in bracketed if is_unit(text)), None):
        return in_usual_case(unit)
    if bare := _BARE_UNIT.search(re.sub(r"[\[(].*?[\])]", "", name).strip()):
        return in_usual_case("/".join(filter(None, bare.groups())))
    # An unknown unit is passed on, so that it is refused rather than taken for the default.
    return next((text.strip() for text in bracketed if text in square or "/" in text), None)


def in_usual_case(unit: str) -> str:
    """Corrects the letter case of a unit such as "EUR/MWH". Mixed case, as in "mW" or "GBp", is kept."""

    def mended(word: re.Match[str]) -> str:
        uniform = word[0].islower() or word[0].isupper()
        return (
            _USUAL_CASE.get(word[0].lower(), word[0])
            if uniform or word[0] in ("Eur", "Kwh", "KWh", "Mwh", "Kw")
            else word[0]
        )

    unit = (
        re.sub(r"(?i)(?<=w)hr\b", lambda hours: hours[0][0], unit.strip())
        .replace("€", "EUR")
        .replace("£", "GBP")
    )
    return re.sub("[A-Za-z]+", mended, re.sub(r"^p(?=/)", "GBp", re.sub(r" */ *", "/", unit)))


def same_unit(one: str, other: str) -> bool:
    try:
        return one == other or factor(one, other) == 1
    except InputError:
        return False
