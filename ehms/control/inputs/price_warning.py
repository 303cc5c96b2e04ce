"""Warns before the known prices run out, and says what plans will use then."""

from ehms.control.inputs.forecaster import PRICE, Forecaster
from ehms.plugin.messages import Key
from ehms.series.clock import DAY, HOUR, Instant, local
from ehms.series.intervals import Series
from ehms.series.sources import File, Live, Schedule, Source

# Messages that cover this long without a break are a feed. Fewer are an exception to the site file's price.
_FEED = DAY - HOUR
# A feed that ended longer ago than this has been given up.
_GIVEN_UP = 7 * DAY


def price_conditions(now: Instant, forecaster: Forecaster) -> dict[str, str]:
    """An alarm for each price that is known for less than `control.price_warning` ahead."""
    site, found = forecaster.site, {}
    for key, source in site.inputs.items() if site.control.price_warning else ():
        if key[1] != "price":
            continue
        base = source.otherwise if isinstance(source, Live) else source
        end = _known_until(now, now + site.control.price_warning, base, forecaster.received_prices(key))
        if end is not None:
            found[f"prices:{key[0]}"] = (
                f"the known prices of {key[0]} {'end' if end > now else 'ended'} at "
                f"{local(end, site.zone):%Y-%m-%d %H:%M}; "
                f"from then on, plans use {_stand_in(forecaster, key, base)}"
            )
    return found


def _known_until(now: Instant, needed: Instant, base: Source, received: Series) -> Instant | None:
    """When the prices run out, if that is before they are `needed` and they are meant to go on."""
    sources = [received, base.series(now, needed)] if isinstance(base, File) else [received]
    end = now
    for start, until, _ in sorted(
        row for series in sources for row in series.during(now, needed).intervals()
    ):
        end = max(end, until) if start <= end else end
    lasts = [float(series.ends[-1]) for series in sources if series]
    if end >= needed or not lasts or (end == now and max(lasts) > now):
        return None
    end = min(end, max(lasts))
    if isinstance(base, File):
        return end
    last_day = received.during(end - DAY, end)
    if (last_day.ends - last_day.starts).sum() >= _FEED:
        return end if end > now - _GIVEN_UP else None
    is_calendar = not isinstance(base, Schedule) or base.periods
    return None if is_calendar or end <= now else end


def _stand_in(forecaster: Forecaster, key: Key, base: Source) -> str:
    knowledge = forecaster.knowledge.get(key)
    if isinstance(base, File):
        return f"a forecast from the earlier prices, until {base.shown} has newer ones"
    if key == PRICE and knowledge and knowledge.learnt:
        return "a forecast, until newer prices arrive"
    return "the site file's price, until newer prices arrive"
