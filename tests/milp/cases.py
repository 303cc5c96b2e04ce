"""A site to search on, and options under which a machine's load cannot change the result."""

from ehms.planning.options import Options
from tests.sites import tiny_site

UNLIMITED = 1e6


def untimed(**options):
    """The search ends by its gap and its node limits alone."""
    return Options(time_limit=UNLIMITED, **options)


def mill_due(amount, *overrides):
    """One machine of 10 kW that makes 1 t/h."""
    return tiny_site(
        f"""
        stores: {{flour: {{produce: {amount}}}}}
        processes: {{mill: {{rate: 1 t/h, makes: {{flour: 1}}, power: 10 kW, min_run: 1 h}}}}
        """,
        *overrides,
    )
