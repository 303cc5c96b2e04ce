"""Quantities as people write them ("48 kWh/t", "7 CAD/kW"), and conversion between their units."""

import re
import unicodedata
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from ehms.errors import InputError, suggest

# A closed list without prefixes, so that a slip such as "mW" or "15 m" is refused, not misread.
# kVA and kvar have dimensions of their own: only a power factor turns them into kW.
_DEFINITIONS = """
money = [money]
kg = [mass] = _ = kilogram = kilograms
m = [length] = _ = metre = meter
s = [time] = _ = sec = second = seconds
A = [current]
K = [temperature]
pcs = [count] = _ = pc = piece = pieces = items
pu = 1
degC = K
degF = 5 / 9 * K
percent = 0.01
g = kg / 1000
t = 1000 * kg = _ = tonne = tonnes
lb = 0.45359237 * kg = _ = lbs
short_ton = 2000 * lb
mm = m / 1000
km = 1000 * m
ft = 0.3048 * m
mi = 5280 * ft = _ = mile = miles
l = m ** 3 / 1000 = _ = L = litre = litres = liter = liters
hl = 100 * l = _ = hL
kl = 1000 * l = _ = kL
Ml = 1000 * kl = _ = ML
gal = 3.785411784 * l
min = 60 * s = _ = mins = minute = minutes
h = 60 * min = _ = hr = hrs = hour = hours
d = 24 * h = _ = day = days
week = 7 * d = _ = weeks
Hz = 1 / s
rpm = 1 / min
J = kg * m ** 2 / s ** 2
kJ = 1e3 * J
MJ = 1e6 * J
GJ = 1e9 * J
W = J / s
kW = 1e3 * W
MW = 1e6 * W
GW = 1e9 * W
VA = [apparent_power]
kVA = 1e3 * VA
MVA = 1e6 * VA
var = [reactive_power]
kvar = 1e3 * var = _ = kVAr = kVAR
Mvar = 1e6 * var = _ = MVAr = MVAR
hp = 745.69987 * W
Wh = W * h
kWh = kW * h
MWh = MW * h
GWh = GW * h
V = W / A
kV = 1e3 * V
kA = 1e3 * A
ohm = V / A = _ = Ω
nF = 1e-9 * A * s / V
Pa = kg / m / s ** 2
kPa = 1e3 * Pa
bar = 1e5 * Pa
"""
_NAMES = frozenset(
    name.strip()
    for line in _DEFINITIONS.strip().splitlines()
    for name in [line.split("=")[0], *line.split("=")[3:]]
) - {"money"}
_DOLLARS = frozenset({"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN"})
# Sign: the currencies it may stand for (none listed: any), and its worth in them.
_MONEY_SIGNS: dict[str, tuple[frozenset[str], float]] = {
    "$": (_DOLLARS, 1),
    "€": (frozenset({"EUR"}), 1),
    "£": (frozenset({"GBP"}), 1),
    "GBp": (frozenset({"GBP"}), 0.01),
    "yuan": (frozenset({"CNY"}), 1),
    "money": (frozenset(), 1),
    **{cent: (frozenset(), 0.01) for cent in ("ct", "cent", "cents", "¢")},
}
# What each scale reads at the freezing point.
_FREEZING = {"K": 273.15, "degC": 0.0, "degF": 32.0}
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
# Solvers treat much larger numbers as infinite.
_LARGEST = 1e15
_ADVICE = {
    "ton": "write 't' for metric tonnes or 'short_ton'",
    "tph": "write 't/h'",
    "month": "months differ in length; leave it out and use the key 'per'",
    "p": "write 'GBp' for pence",
    "c": "write 'ct' for cents",
    "euro": "did you mean 'EUR'?",
    **{code.casefold(): f"did you mean '{code}'?" for code in (*_DOLLARS, "EUR", "GBP", "CHF", "CNY")},
}


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None)
    registry.load_definitions(_DEFINITIONS.strip().splitlines())
    return registry


def _money(name: str) -> tuple[frozenset[str], float] | None:
    if name in _MONEY_SIGNS:
        return _MONEY_SIGNS[name]
    looks_like_a_unit = name.casefold() in {known.casefold() for known in _NAMES}
    if re.fullmatch("[A-Z]{3}", name) and not looks_like_a_unit:
        return frozenset({name}), 1
    return None


def _spelled(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("%", "percent").replace("°", "deg")


@lru_cache(maxsize=1024)
def _parse(unit: str) -> tuple[Any, frozenset[str]]:
    """One of the unit as a pint quantity, and the currencies that it may be in."""
    registry = _registry()
    text = re.sub(r"\bper\b", "/", _spelled(unit))
    tokens = re.findall(r"[/()]|[^\s/()*·]+", text)
    currencies: frozenset[str] = frozenset()
    result, signs, divide = registry.Quantity(1.0), [1], False
    for token in tokens:
        sign = signs[-1] * (-1 if divide else 1)
        divide = token == "/"
        if token == "(":
            signs.append(sign)
        elif token == ")" and len(signs) > 1:
            signs.pop()
        elif token not in ("/", "1"):
            name, power = re.fullmatch(r"(.+?)(?:\^?([234]))?", token).groups()  # type: ignore[union-attr]
            if money := _money(name):
                currencies, one = money[0], registry.Quantity(money[1], "money")
            elif name in _NAMES:
                one = registry.Quantity(1.0, name)
            else:
                raise InputError(f"unknown unit '{token}'{_hint(name)}")
            result = result * one ** (sign * int(power or 1))
    if divide or len(signs) > 1:
        raise InputError(f"the unit '{unit}' is incomplete")
    return result, currencies


def _hint(name: str) -> str:
    if advice := _ADVICE.get(name.casefold().removesuffix("s")):
        return f"; {advice}"
    if re.search(r"\d|^\W+$", name):
        return "; write one number and then its unit, such as '90 min'"
    hint = suggest(name, sorted(_NAMES))
    return hint if "did you mean" in hint else "; count things in 'pcs'"


def converts(unit: str, target: str) -> bool:
    """Whether both units measure the same kind of thing."""
    return bool(_parse(unit)[0].dimensionality == _parse(target)[0].dimensionality)


def involves_money(unit: str) -> bool:
    return "[money]" in _parse(unit)[0].dimensionality


def _mismatch(unit: str, target: str) -> str:
    cause = f"{unit or 'a bare number'} cannot be converted to {target or 'a bare number'}"
    if unit == "m" and converts(target, "s"):
        return f"{cause}; did you mean 'min'?"
    if "VA" in unit and "W" in target:
        return f"{cause} without a power factor; give it in {target}"
    return re.sub(r"\((\w+)\)", r"\1", cause)


@lru_cache(maxsize=1024)
def factor(unit: str, target: str) -> float:
    """What a value in `unit` is multiplied by to be in `target`."""
    (one, currencies), (other, wanted) = _parse(unit), _parse(target)
    if not converts(unit, target):
        raise InputError(_mismatch(unit, target))
    if currencies and wanted and not currencies & wanted:
        raise InputError(f"{unit} is in another currency than {target}")
    # Rounded, so that equal units written differently give exactly 1.
    return float(f"{(one / other).to_base_units().magnitude:.14g}")


def offset(unit: str, target: str) -> float:
    """What is added after multiplying by `factor`. It is zero except between temperature scales."""
    zeros = [_FREEZING.get(_spelled(scale).strip()) for scale in (unit, target)]
    return 0.0 if zeros[0] is None or zeros[1] is None else zeros[1] - zeros[0] * factor(unit, target)


def check_unit(unit: str) -> str:
    _parse(unit)
    return unit.strip()


@dataclass(frozen=True)
class Quantity:
    value: float
    unit: str

    @classmethod
    def parse(cls, written: object) -> "Quantity":
        if isinstance(written, bool) or not isinstance(written, str | int | float):
            raise InputError("expected a number with its unit, such as '15 min' or '2.5 kW'")
        text = str(written).replace("−", "-").strip()
        if re.match(r"[-+]?\d+[,_\s'’]\d", text):
            raise InputError(f"'{text}': write decimals with a point, and thousands without a separator")
        match = re.fullmatch(rf"({_NUMBER})\s*(.*)", text)
        if not match:
            raise InputError(f"'{text}' is not a number followed by its unit")
        if abs(float(match[1])) > _LARGEST:
            raise InputError(f"'{text}' is too large; where there is no limit, leave the key out")
        return cls(float(match[1]), check_unit(match[2]))

    def to(self, unit: str) -> float:
        if not self.unit and not converts("", unit):
            example = "min" if unit == "s" else re.sub(r"\((\w+)\)", r"\1", unit)
            raise InputError(f"{self} needs a unit, such as '{self} {example}'")
        return self.value * factor(self.unit, unit) + offset(self.unit, unit)

    def __str__(self) -> str:
        return f"{self.value:.12g} {self.unit}".strip()


def figure(value: float) -> str:
    """About four significant digits, never in exponent form."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 3) + 0.0:.4g}"
