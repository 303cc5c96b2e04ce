from ehms.assets.market.physics import Market
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_market(market: Market, model: Model) -> None:
    """A market has no rows. Each flexible load that trades on it adds those of its trades."""
