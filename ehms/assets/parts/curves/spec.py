from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ehms.assets.parts.curves.physics import SHARE, VOLTAGE, Curve, PowerCurves
from ehms.errors import InputError
from ehms.milp.polynomial import Polynomial
from ehms.plugin.context import Context
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import EITHER, LONG, SHORT, Between, Range, Signed, Terms, Unit
from ehms.units import Quantity, converts

_MOST_CONTROLS = 4


class CurveSpec(Spec):
    """A polynomial, a table of points, or their product."""

    polynomial: str | float | None = None
    """In `rate` or `level`, `q` (that as a share of its highest), `V` (voltage in pu) and the controls."""
    points: Annotated[list[tuple[Signed, Signed]], Field(min_length=2)] | None = None
    """Pairs of rate or level, and power. The curve is straight between them."""
    unit: Unit | None = None
    """The unit of the result. Default: kW, or kvar."""
    times: Signed | None = None
    """Instead of `unit`: the rating of which the result is a share, such as '595 kW'."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.polynomial is None and self.points is None:
            raise InputError("give a 'polynomial', 'points' or both")
        if self.unit and self.times:
            raise SpecError("give either 'unit' or 'times'", "times")
        return self

    def build(self, variable: str, span: Range, controls: Mapping[str, Range], unit: str) -> Curve:
        names = {name: Polynomial.variable(name) for name in (SHARE, VOLTAGE, *controls)}
        names[variable] = names[SHARE] * span.high
        with at("times" if self.times else "unit"):
            scale = (self.times or Quantity(1, self.unit or unit)).to(unit)
        with at("polynomial"):
            polynomial = Polynomial.parse("1" if self.polynomial is None else str(self.polynomial), names)
        if self.points is None:
            return Curve(polynomial * scale)
        shares: list[float] = []
        powers = []
        for index, (x, y) in enumerate(self.points):
            with at("points", index):
                shares.append((x.to(span.unit) if x.unit else x.value) / span.high)
                powers.append(
                    y.value * scale if not y.unit else y.to("") * scale if self.times else y.to(unit)
                )
                if index and shares[-1] <= shares[-2]:
                    raise InputError(f"list the points by rising {variable}, each once")
        if shares[0] > span.low / span.high + 1e-9 or shares[-1] < 1 - 1e-9:
            raise SpecError(
                f"must cover the whole range, {span.low:g} .. {span.high:g} {span.unit}", "points"
            )
        return Curve(polynomial, (np.array(shares), np.array(powers)))


Power = Annotated[Annotated[Terms, SHORT] | Annotated[CurveSpec, LONG], EITHER]
Reactive = Annotated[Annotated[Signed, SHORT] | Annotated[CurveSpec, LONG], EITHER]


class CurvedSpec(ElectricalSpec):
    """The keys of everything whose power may be a curve."""

    reactive_power: Reactive | None = None
    """Instead of `power_factor`: fixed ('30 kvar'), in proportion ('0.48 kvar/kW'), or a curve."""
    controls: dict[Name, Between] = Field(default_factory=dict, max_length=_MOST_CONTROLS)
    """Further variables of its curves, with their ranges. Each becomes a setpoint."""

    def curves(
        self, power: CurveSpec | tuple[float, float], variable: str, span: Range, context: Context
    ) -> PowerCurves | None:
        """None if all is linear. A linear `power` is a fixed part and a part per unit of `variable`."""
        for name in self.controls:
            if (
                name in (SHARE, VOLTAGE, "on", "rate", "level", "made", "power", "demand")
                or not name.isidentifier()
            ):
                raise SpecError("cannot be the name of a control", "controls", name)
        if self.reactive_power is not None and self.power_factor is not None:
            raise SpecError("give either this or 'power_factor'", "reactive_power")
        if not isinstance(power, CurveSpec) and self.reactive_power is None and not self.controls:
            return None
        if isinstance(power, CurveSpec):
            with at("power"):
                active = power.build(variable, span, self.controls, "kW")
        else:
            active = Curve(
                Polynomial.constant(power[0]) + Polynomial.variable(SHARE) * (power[1] * span.high)
            )
        with at("reactive_power"):
            reactive = self._reactive(active, variable, span)
        for name in self.controls.keys() - active.polynomial.variables - reactive.polynomial.variables:
            raise SpecError("occurs in no polynomial", "controls", name)
        curves = PowerCurves(
            active, reactive, span.low / span.high, context.voltages, context.curve_error, self.controls
        )
        with at("power"):
            _refuse_negative_power(curves, variable, span)
        return curves

    def _reactive(self, active: Curve, variable: str, span: Range) -> Curve:
        written = self.reactive_power
        if isinstance(written, CurveSpec):
            return written.build(variable, span, self.controls, "kvar")
        if written is None:
            return active.scaled(self.kvar_per_kw)
        if converts(written.unit, "kvar/kW"):
            return active.scaled(written.to("kvar/kW"))
        return Curve(Polynomial.constant(written.to("kvar")))


def _refuse_negative_power(curves: PowerCurves, variable: str, span: Range) -> None:
    shares = np.union1d(np.linspace(curves.lowest_share, 1, 601), curves.corners)
    voltages = np.unique(np.linspace(*curves.voltages, 9))
    values = curves.thriftiest(shares[:, None], voltages[None, :])
    kw = curves.active(values)
    if not np.isfinite(kw).all():
        raise InputError("the curve gives no finite power")
    if kw.min() < -1e-9:
        worst = np.unravel_index(kw.argmin(), kw.shape)
        used = curves.active.polynomial.variables - {SHARE}
        places = [f"{variable} {values[SHARE][worst] * span.high:.4g} {span.unit}".strip()]
        places += [f"{name} {value[worst]:.4g}" for name, value in values.items() if name in used]
        raise InputError(f"the curve gives a negative power, {kw.min():.4g} kW, at {', '.join(places)}")
