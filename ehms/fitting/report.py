"""A fit as lines for the site file, as text and as JSON."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ehms.fitting.curves import FittedCurve, evaluate, grid_over
from ehms.fitting.fit import Fit
from ehms.fitting.ratios import per
from ehms.fitting.samples import VOLTAGE
from ehms.milp.polynomial import Monomial, Polynomial

# How far a printed polynomial may be from the fit, as a share of the fit's highest value.
_ROUNDING = 1e-5


def site_lines(fit: Fit) -> list[str]:
    lines = [f"rate: {span(fit, 'rate')}"] if fit.main == "rate" else []
    used = {name for curve in fit.curves.values() for name in curve.polynomial.variables}
    if controls := [name for name in fit.variables if name in used - {fit.main, VOLTAGE}]:
        lines.append(_mapping("controls", {name: span(fit, name) for name in controls}))
    for key, curve in fit.curves.items():
        polynomial, unit = printed(fit, curve), fit.powers[key].unit
        long = f'{{polynomial: "{_text(fit, polynomial)}", unit: {unit}}}'
        lines.append(f"{key}: {_plain(fit, polynomial, unit) or long}")
    if fit.standby_kw is not None:
        lines.append(f"standby_power: {fit.standby_kw:.4g} kW")
    for side in ("takes", "makes"):
        if ratios := {r.store: f"{r.value:.5g} {r.unit}" for r in fit.ratios if r.side == side}:
            lines.append(_mapping(side, ratios))
    return lines


def _mapping(key: str, entries: dict[str, str]) -> str:
    pairs = (f"{name if name.isidentifier() else json.dumps(name)}: {text}" for name, text in entries.items())
    return f"{key}: {{{', '.join(pairs)}}}"


def span(fit: Fit, name: str) -> str:
    ends = dict.fromkeys(f"{float(f'{end:.4g}'):.12g}" for end in fit.ranges[name])
    return f"{' .. '.join(ends)} {fit.variables[name].unit}".strip()


def printed(fit: Fit, curve: FittedCurve) -> Polynomial:
    """The polynomial with the fewest terms and digits that reproduce the fit all over its range."""
    grid = grid_over(fit.ranges)
    exact = curve(grid)
    allowed = _ROUNDING * np.abs(exact).max()
    terms = {
        term: value
        for term, value in curve.polynomial.terms.items()
        if np.abs(evaluate(Polynomial({term: value}), grid)).max() > allowed / 100
    }
    for digits in range(4, 16):
        rounded = Polynomial({term: float(f"{value:.{digits}g}") for term, value in terms.items()})
        if np.abs(evaluate(rounded, grid) - exact).max() <= allowed:
            return rounded
    return curve.polynomial


def _term(fit: Fit, term: Monomial) -> str:
    powers = dict(term)
    return " ".join(
        ("(V - 1)" if name == VOLTAGE else name) + (f"^{powers[name]}" if powers[name] > 1 else "")
        for name in fit.variables
        if name in powers
    )


def _text(fit: Fit, polynomial: Polynomial) -> str:
    def order(term: Monomial) -> list[int]:
        return [dict(term).get(name, 0) for name in reversed(fit.variables)]

    terms = sorted(polynomial.terms, key=order)
    parts = [f"{polynomial.terms[term]:.15g} {_term(fit, term)}".strip() for term in terms]
    return " + ".join(parts).replace("+ -", "- ") or "0"


def _plain(fit: Fit, polynomial: Polynomial, unit: str) -> str | None:
    """The short form, where there is one: it keeps the plan linear."""
    terms, slope = polynomial.terms, ((fit.main or "", 1),)
    if unit != "kW":
        return None if polynomial.variables else f"{terms.get((), 0):.15g} {unit}"
    if not terms or terms.keys() - {(), slope} or min(terms.values()) < 0:
        return None
    parts = [f"{terms[()]:.15g} kW"] if () in terms else []
    if fit.main and slope in terms:
        parts.append(f"{terms[slope]:.15g} {per('kW', fit.variables[fit.main].unit)}")
    return " + ".join(parts)


def summary(fit: Fit) -> list[str]:
    lines = [f"{fit.source}: {fit.samples} samples while running, {fit.samples_off} while off"]
    for key, curve in fit.curves.items():
        unit, mean = fit.powers[key].unit, np.nanmean(np.abs(fit.powers[key].values))
        tried = ", ".join(f"{degree}: {error:.3g}" for degree, error in curve.errors_by_degree.items())
        lines.append(
            f"{key}: degree {curve.degree}, held-out error {curve.error:.3g} {unit}"
            f" ({100 * curve.error / (mean or 1):.2g} % of the mean); by degree {tried}"
        )
    if fit.variables:
        lines.append("valid for: " + ", ".join(f"{name} {span(fit, name)}" for name in fit.variables))
    lines += [f"{ratio.side} {ratio.store}: {ratio}, from {ratio.samples} samples" for ratio in fit.ratios]
    return [*lines, *(f"note: {note}" for note in fit.notes)]


def document(fit: Fit) -> dict[str, Any]:
    curves = {
        key: {
            "polynomial": _text(fit, printed(fit, curve)),
            "unit": fit.powers[key].unit,
            "coefficients": {
                _term(fit, term) or "1": value for term, value in curve.polynomial.terms.items()
            },
            "degree": curve.degree,
            "samples": curve.samples,
            "held_out_error": curve.error,
            "held_out_error_by_degree": curve.errors_by_degree,
        }
        for key, curve in fit.curves.items()
    }
    return {
        "samples": fit.samples,
        "samples_off": fit.samples_off,
        "ranges": {
            name: {"low": low, "high": high, "unit": fit.variables[name].unit}
            for name, (low, high) in fit.ranges.items()
        },
        "power": curves.get("power"),
        "reactive_power": curves.get("reactive_power"),
        "standby_power_kw": fit.standby_kw,
        "ratios": [asdict(ratio) for ratio in fit.ratios],
        "site_lines": site_lines(fit),
        "notes": fit.notes,
        "warnings": fit.warnings,
    }
