"""The tiny plants that the cases solved by hand start from."""

from tests.sites import tiny_site

PRICES = [1, 5, 2, 6]


def mill(*overrides, due="2 t by 2026-06-01T04:00"):
    """Makes 1 t/h at 1 kW. At PRICES, 2 t cost 1 + 2."""
    text = f"""
        stores:
          flour: {{produce: "{due}"}}
        processes:
          mill: {{rate: 1 t/h, makes: {{flour: 1}}, power: 1 kWh/t}}
        """
    return tiny_site(text, *overrides)


def tank(*overrides):
    """A pump of up to 4 m3/h at 1 kWh/m3 serves 1 m3/h. At PRICES it pumps all 4 m3 at once, for 4."""
    text = """
        stores:
          tank: {capacity: 10 m3, demand: 1 m3/h}
        processes:
          pump: {rate: 0 .. 4 m3/h, makes: {tank: 1}, power: 1 kWh/m3}
        """
    return tiny_site(text, *overrides)


def missed(plan):
    return [(shortfall.name, shortfall.rank, shortfall.amount) for shortfall in plan.shortfalls]


def machines(kw, tonnes, due="by 2026-06-01T02:00"):
    """Each makes 1 t/h."""
    lines = (f"  m{n}: {{makes: {{goods: 1 t/h}}, power: {power} kW}}\n" for n, power in enumerate(kw))
    return f"stores: {{goods: {{produce: {tonnes} t {due}}}}}\nprocesses:\n{''.join(lines)}"
