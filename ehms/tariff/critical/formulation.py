"""A critical peak is formulated like any other price per kWh."""

import ehms.tariff.energy.formulation  # noqa: F401
