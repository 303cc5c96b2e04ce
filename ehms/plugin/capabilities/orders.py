"""Capabilities of assets that work to order."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

from ehms.domain.order import OrderStatus, OrderTerms, Origin
from ehms.domain.snapshot import Snapshot
from ehms.plugin.capabilities.control import TakesMessages
from ehms.plugin.capabilities.physics import Resource
from ehms.plugin.state import State


class TakesOrders(TakesMessages):
    """It takes orders on `orders/<name>`. For a plan, its physics lists the open ones in `report.orders`."""

    @abstractmethod
    def orders(self, snapshot: Snapshot) -> list[OrderStatus]:
        """Those that are open, and the closed ones that it remembers."""


class MadeToOrder(Resource, TakesOrders):
    """Its orders are amounts of it, which files can list too."""

    listed: Mapping[str, OrderTerms]
    """Those of the site file."""

    @abstractmethod
    def cannot_be_made(self) -> str | None:
        """The reason why it can fill no order, if there is one."""

    @abstractmethod
    def check_orders(self, snapshot: Snapshot) -> None:
        """Raises InputError if its orders cannot stand beside those of the other assets."""

    @abstractmethod
    def relisted(self, snapshot: Snapshot, origin: Origin, listed: Mapping[str, OrderTerms]) -> State | None:
        """Its state once a file lists just these orders, if that changes it. Raises InputError to refuse."""

    @abstractmethod
    def resequenced(self, snapshot: Snapshot, ids: Sequence[str]) -> State:
        """Its state once a plan has chosen to fill the orders in this sequence."""
