"""The `feeder` section of the site file."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ehms.errors import InputError
from ehms.feeder.network.build import build_network
from ehms.feeder.network.network import Network
from ehms.feeder.network.spec import NetworkSpec
from ehms.feeder.physics import Feeder, Limits, OtherLoad
from ehms.feeder.stepper.physics import Stepper
from ehms.plugin.asset import Asset
from ehms.plugin.context import Context
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import BusName, PowerFactor, kvar_per_kw
from ehms.spec.fields import Amount, Between, Range, one_or_more
from ehms.units import factor


class OtherLoadSpec(Spec):
    """Somebody else's load on the feeder, which is not billed."""

    bus: BusName
    power: Timed | None = None
    """Spread evenly over the phases; negative for generation."""
    phases: Annotated[list[Timed], Field(min_length=3, max_length=3)] | None = None
    """Instead of `power`: that on phases a, b and c. Each phase is then checked."""
    power_factor: Annotated[list[PowerFactor], one_or_more(float)] = Field(default_factory=lambda: [1.0])
    """Lagging: one value, or one for each phase."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.power is None) == (self.phases is None):
            raise InputError("give either 'power' or 'phases'")
        if len(self.power_factor) not in (1, len(self.phases or [1])):
            raise SpecError("give one value, or with 'phases' three", "power_factor")
        return self


class LimitsSpec(Spec):
    voltage: Between = Range(0.9, 1.1, "pu")
    """The band for the voltage. Default: 0.9 .. 1.1 pu."""
    buses: Annotated[list[BusName], one_or_more(str | int)] | None = None
    """Where the band holds. Default: everywhere."""
    loading: Amount | None = None
    """The most current in a line or transformer, as a share of its rating. Default: 100 %."""
    power_factor: PowerFactor | None = None
    """The least power factor at the meter, lagging or leading."""

    def band(self) -> tuple[float, float]:
        with at("voltage"):
            to_pu = factor(self.voltage.unit, "pu")
            low, high = self.voltage.low * to_pu, self.voltage.high * to_pu
            if not 0.5 <= low < high <= 1.5:
                raise InputError("must be a band around the nominal voltage, such as '0.95 .. 1.05 pu'")
        return low, high

    def build(self, network: Network) -> Limits:
        watched = []
        for index, name in enumerate(network.buses if self.buses is None else self.buses):
            with at("buses", index):
                watched.append(network.bus(name))
        with at("loading"):
            loading = self.loading.to("") if self.loading else 1.0
            if not 0 < loading <= 3:
                raise InputError("write it as a percentage, such as '90 %'")
        reactive = None if self.power_factor is None else kvar_per_kw(self.power_factor)
        return Limits(self.band(), sorted(set(watched)), loading, reactive)


class FeederSpec(NetworkSpec):
    """The network between the utility's source and the plant."""

    bus: BusName
    """Where the plant is: the voltage is measured here, and assets connect here by default."""
    loads: dict[Name, OtherLoadSpec] = Field(default_factory=dict)
    load_profile: Timed | None = None
    """With `file`: the share of its loads that is drawn. Default: 100 %."""
    behind_meter: list[BusName] = Field(default_factory=list)
    """The lines and transformers whose losses the plant pays for."""
    limits: LimitsSpec = Field(default_factory=LimitsSpec)

    def build(self, context: Context) -> list[Asset]:
        with at("file"):
            text = context.read(self.file) if self.file else None
        network = build_network(self, text, any(load.phases for load in self.loads.values()))
        with at("bus"):
            bus = network.bus(self.bus)
        with at("limits"):
            limits = self.limits.build(network)
        billed = []
        for index, name in enumerate(self.behind_meter):
            with at("behind_meter", index):
                billed.append(network.branch(name))
        feeder = Feeder(network, bus, limits, sorted(set(billed)), self._steppers(network, context))
        if self.load_profile is not None:
            with at("load_profile"):
                if not self.file:
                    raise InputError("has a meaning only with 'file'")
                feeder.inputs["load_profile"] = bind(self.load_profile, "pu", context)
        for name, load in self.loads.items():
            with at("loads", name):
                _add_load(feeder, name, load, context)
        self._refuse_coarse_taps(feeder)
        return [*feeder.steppers, feeder]

    def _steppers(self, network: Network, context: Context) -> list[Stepper]:
        steppers = []
        for section, specs in (("taps", self.taps), ("capacitors", self.capacitors)):
            for name, spec in specs.items():
                with at(section, name, "move_cost"):
                    cost = spec.move_cost.to(context.currency) if spec.move_cost else 0.0
                steppers.append(Stepper(name, network.stepped[name], spec.max_moves, cost, context.zone))
        return steppers

    def _refuse_coarse_taps(self, feeder: Feeder) -> None:
        """A tap that can step right over the band would hunt around it."""
        low, high = feeder.limits.band
        for name in self.taps:
            if (step := float(np.abs(feeder.step_size(name)).max(initial=0))) > high - low:
                cause = (
                    f"the band of {high - low:.4g} pu is narrower than one step of '{name}', {step:.4g} pu"
                )
                raise SpecError(cause, "limits", "voltage")


def _add_load(feeder: Feeder, name: str, spec: OtherLoadSpec, context: Context) -> None:
    with at("bus"):
        bus = feeder.network.bus(spec.bus)
    for phase, power in enumerate(spec.phases or [spec.power]):
        assert power is not None
        key = f"{name}_{'abc'[phase]}" if spec.phases else name
        with at(*(("phases", phase) if spec.phases else ("power",))):
            if key in feeder.inputs or key in feeder.signals:
                raise InputError(f"the name '{key}' is already taken")
            feeder.inputs[key] = bind(power, "kW", context, signed=True)
        reactive = kvar_per_kw(spec.power_factor[phase % len(spec.power_factor)])
        feeder.loads.append(OtherLoad(key, bus, phase if spec.phases else None, reactive))
