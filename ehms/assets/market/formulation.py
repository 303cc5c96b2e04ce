from ehms.assets.market.physics import Market
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_market(market: Market, model: Model) -> None:
    """Each load formulates its own trades."""
