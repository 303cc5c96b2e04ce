"""The `tariff` section of the site file."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, TypeVar, cast

from pydantic import Discriminator, Field, Tag, ValidationError, model_validator

from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.timed import Timed, Varying, bind, written_unit
from ehms.series.calendar import Period, parse_holiday
from ehms.series.sources import Schedule
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import LONG, SHORT, Amount, Kilowatts, Signed, Text, Texts, one_or_more
from ehms.tariff.blocks.spec import BlocksSpec
from ehms.tariff.charge import Charge
from ehms.tariff.critical.physics import CriticalPeaks
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.demand.spec import DemandSpec
from ehms.tariff.energy.physics import EnergyCharge, PerKwh
from ehms.tariff.export.physics import Export
from ehms.tariff.fixed.physics import FixedCharge
from ehms.tariff.limits.physics import PowerLimits
from ehms.tariff.limits.spec import LimitSpec, scheduled_limits
from ehms.tariff.periods import Billing
from ehms.tariff.tariff import Tariff
from ehms.tariff.urdb import import_urdb
from ehms.units import Quantity

C = TypeVar("C", bound=Charge)
NamedSpec = TypeVar("NamedSpec", DemandSpec, BlocksSpec)


def _export_price_form(written: Any) -> str:
    return "<mapping>" if isinstance(written, dict) else "<energy>" if written == "energy" else "<short>"


class ExportSpec(Spec):
    price: Annotated[
        Annotated[Signed, SHORT] | Annotated[Varying, LONG] | Annotated[Literal["energy"], Tag("<energy>")],
        Discriminator(_export_price_form),
    ]
    """What is paid for energy fed in; 'energy' for the same as the energy price."""
    limit: Kilowatts | None = None
    """The most that may be fed in. Default: no limit."""


class CriticalPeakSpec(Spec):
    price: Amount
    """On top of the energy price; also for an announcement that names no price."""
    when: Texts | None = None
    """Those that are known already."""


class EmissionsSpec(Spec):
    price: Amount
    """Per mass of CO2, such as '80 EUR/t'."""
    intensity: Timed
    """Of the grid's electricity, such as '350 g/kWh'."""


class TariffSpec(Spec):
    """What electricity costs, and how much may be drawn."""

    currency: str = Field(pattern="^[A-Z]{3}$")
    """A code such as EUR or USD."""
    energy: Timed | None = None
    """The price of energy. Prices that arrive as messages replace it for their intervals."""
    urdb: str | None = None
    """A rate from OpenEI's Utility Rate Database, as a JSON file. The other keys add to it."""
    surcharges: dict[Name, Timed] = Field(default_factory=dict)
    """Further prices per kWh, each a line of the bill, such as a network charge by time of use."""
    holidays: list[Text] = Field(default_factory=list)
    """Dates that the tariff's windows treat as Sundays: '2026-11-26', or '12-25' for every year."""
    demand: Annotated[list[DemandSpec], one_or_more(DemandSpec)] | None = None
    """One or more charges on a billing period's peak."""
    blocks: Annotated[list[BlocksSpec], one_or_more(BlocksSpec)] | None = None
    critical_peak: CriticalPeakSpec | None = None
    export: ExportSpec | None = None
    """Without it, nothing may be fed in."""
    fixed: Annotated[list[str], one_or_more(str)] | None = None
    """Such as '260 USD per month', or per day, week or year."""
    emissions: EmissionsSpec | None = None
    connection_limit: Kilowatts | None = None
    """What the connection can carry."""
    limits: list[LimitSpec] = Field(default_factory=list)
    """The utility's standing limits. Others arrive as messages."""

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if self.energy is None and self.urdb is None:
            raise InputError("the key 'energy' is missing")
        if self.energy is not None and self.urdb is not None:
            raise SpecError("the URDB rate has the energy price; add to it under 'surcharges'", "energy")
        return self

    def build(self, context: Context) -> Tariff:
        holidays = []
        for index, text in enumerate(self.holidays):
            with at("holidays", index):
                holidays.append(parse_holiday(text))
        context = replace(context, holidays=frozenset(holidays))
        with at("limits"):
            limits = PowerLimits(self.connection_limit, scheduled_limits(self.limits, context), context.zone)
        with at("urdb"):
            rate = self._imported(context)
        export = (rate if rate and not self.export else self)._export(context)
        tariff = Tariff(export, (rate or self)._energy(context), limits, [self._critical_peaks(context)])
        fixed = []
        for spec in filter(None, (rate, self)):
            charges, demand = spec._charges(context)
            tariff.further.extend(charges)
            tariff.demand.extend(demand)
            fixed += spec._fixed_amounts(context)
        if fixed:
            tariff.further.append(FixedCharge(fixed))
        return tariff

    def _imported(self, context: Context) -> "TariffSpec | None":
        if self.urdb is None:
            return None
        text = context.read(self.urdb)
        try:
            imported = import_urdb(text)
            rate = TariffSpec.model_validate({**imported.tariff, "currency": self.currency})
            rate._energy(context), rate._charges(context), rate._fixed_amounts(context)
        except (InputError, ValidationError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise InputError(f"{self.urdb}: {cause}") from None
        context.notes.extend(f"{self.urdb}: not honoured: {field}" for field in imported.ignored)
        return rate

    def _energy(self, context: Context) -> EnergyCharge:
        assert self.energy is not None
        with at("energy"):
            price = bind(self.energy, f"{self.currency}/kWh", context, signed=True)
        unit = written_unit(self.energy) or getattr(price, "stated_unit", None) or f"{self.currency}/MWh"
        return EnergyCharge(price, unit)

    def _export(self, context: Context) -> Export:
        if self.export is None:
            return Export(None, at_energy_price=False, limit_kw=0.0)
        price, limit = self.export.price, math.inf if self.export.limit is None else self.export.limit
        with at("export", "price"):
            source = (
                None if isinstance(price, str) else bind(price, f"{self.currency}/kWh", context, signed=True)
            )
        return Export(source, source is None, limit)

    def _critical_peaks(self, context: Context) -> CriticalPeaks:
        if self.critical_peak is None:
            return CriticalPeaks(None, None, self.currency)
        with at("critical_peak", "price"):
            price = self.critical_peak.price.to(f"{self.currency}/kWh")
        with at("critical_peak", "when"):
            known = [(window, price) for window in context.windows(self.critical_peak.when or [])]
        return CriticalPeaks(Schedule(0.0, context.zone, known) if known else None, price, self.currency)

    def _charges(self, context: Context) -> tuple[list[Charge], list[DemandCharge]]:
        """All but the energy price and the fixed charges, and the demand charges among them."""
        charges: list[Charge] = []
        for name, price in self.surcharges.items():
            with at("surcharges", name):
                charges.append(PerKwh(name, bind(price, f"{self.currency}/kWh", context, signed=True)))
        demand = _each("demand", self.demand or [], lambda spec: spec.build(context))
        charges += [*demand, *_each("blocks", self.blocks or [], lambda spec: spec.build(context))]
        if self.emissions:
            with at("emissions", "price"):
                per_kg = self.emissions.price.to(f"{self.currency}/kg")
            with at("emissions", "intensity"):
                charges.append(PerKwh("emissions", bind(self.emissions.intensity, "kg/kWh", context), per_kg))
        return charges, demand

    def _fixed_amounts(self, context: Context) -> list[tuple[float, Billing]]:
        amounts = []
        for index, text in enumerate(self.fixed or ()):
            with at("fixed", index):
                amounts.append(_fixed(text, context))
        return amounts


def _fixed(text: str, context: Context) -> tuple[float, Billing]:
    match = re.fullmatch(r"(.*?)\s*(?:/|\bper\b)\s*(day|week|month|year)", text.strip())
    if not match:
        raise InputError(f"write it like '260 {context.currency} per month', or per day, week or year")
    amount = Quantity.parse(match[1]).to(context.currency)
    amount, per = (amount / 12, "month") if match[2] == "year" else (amount, match[2])
    return amount, Billing(cast(Period, per), 1, context.zone)


def _each(key: str, specs: list[NamedSpec], build: Callable[[NamedSpec], C]) -> list[C]:
    charges = []
    for index, spec in enumerate(specs):
        with at(key, index):
            if spec.name is None and len(specs) > 1:
                raise InputError("needs a 'name', as there are several")
            charges.append(build(spec))
    return charges
