"""The JSON API. The console uses nothing else."""

import time
from collections.abc import Callable
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Body, HTTPException, Query, Security
from fastapi.security import HTTPBearer

from ehms.assets.meter.physics import METER
from ehms.control.controller import Controller
from ehms.control.triggers import Reason
from ehms.domain.override import Action, Override
from ehms.errors import InputError, suggest
from ehms.planning.plan import Plan, PlannedOrder
from ehms.series.clock import DAY, HOUR, Instant, iso, parse_time
from ehms.series.forecast import QUARTER
from ehms.series.intervals import Series
from ehms.service.status_view import StatusView, View
from ehms.site.overrides import OverrideRequest, fitting, read_override
from ehms.web import answers
from ehms.web.agenda import agenda
from ehms.web.charts import plan_chart, shown_signals
from ehms.web.preview_worker import PreviewWorker

WEB = "web"
_LOOKS_BACK = 6 * HOUR
_LONGEST_SPAN = 400 * DAY
# These two only feed the OpenAPI document. `Access` checks the token, and `read_override` the body.
_WRITE: dict[str, Any] = {"dependencies": [Security(HTTPBearer(auto_error=False))]}
_SCHEMA = {
    "type": "object",
    "properties": OverrideRequest.model_json_schema()["properties"],
    "required": ["by"],
}
Request = Annotated[Any, Body(json_schema_extra=_SCHEMA)]
_ORDER = {"store": "flour", "id": "A-17", "amount": "12 t", "due": "2026-07-01T14:00+02:00", "priority": 2}
OrdersRequest = Annotated[Any, Body(json_schema_extra={"type": "object"}, examples=[_ORDER])]
_ORDER_TAKERS = ("store", "route", "asset")
Time = Annotated[str | None, Query(description="ISO 8601, on the site's clock unless it has an offset")]


class Api:
    def __init__(self, status_view: StatusView, preview_worker: PreviewWorker) -> None:
        self.status_view, self.preview_worker = status_view, preview_worker

    def router(self) -> APIRouter:
        router = APIRouter(prefix="/api", tags=["api"])
        reads: dict[str, Callable[..., Any]] = {
            "/site": self.site,
            "/status": self.status,
            "/plan": self.plan,
            "/plans": self.plans,
            "/plans/{number}": self.past_plan,
            "/board": self.board,
            "/measurements/{asset}/{signal}": self.measurements,
            "/savings": self.savings,
            "/orders": self.orders,
        }
        for path, endpoint in reads.items():
            router.get(path)(endpoint)
        router.post("/overrides/preview", **_WRITE)(self.preview)
        router.post("/overrides", **_WRITE)(self.override)
        router.post("/orders", **_WRITE)(self.place_orders)
        router.delete("/orders/{asset}/{order_id:path}", **_WRITE)(self.cancel_order)
        return router

    @property
    def _view(self) -> View:
        if self.status_view.view is None:
            raise HTTPException(503, "the service is starting")
        return self.status_view.view

    def site(self) -> answers.SiteFacts:
        """What does not change while the site file stays."""
        site = self._view.site
        return answers.SiteFacts(
            name=site.name,
            description=site.spec.description,
            timezone=site.zone.key,
            currency=site.currency,
            signals={"/".join(key): signal.unit for key, signal in site.signals().items()},
            actions={action: fitting(site, action) for action in get_args(Action)},
        )

    def status(self) -> answers.Status:
        """Health, the fallback level, alarms, overrides, and each signal's latest value."""
        view = self._view
        self.status_view.watched = time.monotonic()
        return answers.Status.model_validate(
            {
                **view.status,
                "time": iso(view.time, view.site.zone),
                "healthy": view.healthy,
                "alarms": view.alarms,
                "signals": {"/".join(key): value for key, value in view.known.items()},
                "peak_kw": view.peak_kw,
            }
        )

    def plan(self) -> Plan:
        """The latest plan, as `ehms plan --json` prints one."""
        view = self._view
        if view.plan is None:
            raise HTTPException(404, "there is no plan yet")
        return view.plan.model_copy(update={"explanations": view.explanations})

    def plans(
        self, until: Time = None, limit: Annotated[int, Query(ge=1, le=1000)] = 50
    ) -> list[answers.PastCycle]:
        """The recorded cycles, newest first."""
        zone, latest = self._view.site.zone, self._moment("until", until, float("inf"))
        rows = self.status_view.read(lambda history: history.cycles(latest, limit))
        return [answers.PastCycle(**{**row, "time": iso(row["time"], zone)}) for row in rows]

    def past_plan(self, number: int) -> Plan:
        """A recorded plan."""
        cycle = self.status_view.read(lambda history: history.cycle(number))
        if cycle is None or cycle.plan is None:
            raise HTTPException(
                404, f"cycle {number} " + (f"gave no plan: {cycle.error}" if cycle else "is not on record")
            )
        return Plan.model_validate(cycle.plan)

    def board(self, plan: int | None = None) -> answers.Board:
        """The latest plan or a recorded one, beside what was measured, ready to be drawn."""
        view = self._view
        shown = self.plan() if plan is None else self.past_plan(plan)
        span = (shown.grid.start // QUARTER * QUARTER - _LOOKS_BACK, shown.grid.end)
        measured = self.status_view.read(
            lambda history: {key: history.means(*key, *span) for key in shown_signals(view.site)}
        )
        since, kw = view.time // QUARTER * QUARTER, view.known.get((METER, "power"))
        if kw is not None and since < view.time < span[1]:  # its quarter-hour is not yet on record
            measured[METER, "power"] = measured[METER, "power"].overlaid(Series.of([(since, view.time, kw)]))
        return answers.Board(
            plan=plan or view.status["plan"],
            **shown.model_dump(include={"cost", "breakdown", "energy_kwh", "peak_kw", "explanations"}),
            hours=round(float(shown.grid.hours.sum()), 2),
            shortfalls=[{**shortfall.model_dump(), "text": str(shortfall)} for shortfall in shown.shortfalls],
            agenda=agenda(view) if plan is None else [],
            orders=[{**order.model_dump(), "verdict": order.verdict} for order in shown.orders],
            chart=plan_chart(view.site, shown, measured, view.peak_kw, view.time),
        )

    def measurements(
        self, asset: str, signal: str, start: Time = None, end: Time = None
    ) -> answers.Measurements:
        """A signal's quarter-hourly means. Default: of the last day."""
        view = self._view
        if (known := view.site.signals().get((asset, signal))) is None:
            hint = suggest(f"{asset}/{signal}", map("/".join, view.site.signals()))
            raise HTTPException(404, f"the site has no such signal{hint}")
        after = self._moment("end", end, view.time)
        if not 0 <= after - (first := self._moment("start", start, after - DAY)) <= _LONGEST_SPAN:
            raise InputError("'start' must be before 'end', by 400 days at most")
        series = self.status_view.read(lambda history: history.means(asset, signal, first, after))
        zone = view.site.zone
        intervals = [
            answers.Interval(start=iso(a, zone), end=iso(b, zone), value=v) for a, b, v in series.intervals()
        ]
        return answers.Measurements(unit=known.unit, intervals=intervals)

    def savings(self) -> answers.Savings:
        """The billing month so far, against price-blind work. Ask again while it is `pending`."""
        view = self._view
        saving, pending = self.preview_worker.saving(view)
        if saving is None:
            return answers.Savings(pending=pending)
        return answers.Savings(
            pending=pending,
            start=iso(saving.start, view.site.zone),
            end=iso(saving.end, view.site.zone),
            hours=round(saving.hours, 2),
            cost=round(saving.cost, 2),
            baseline_cost=round(saving.baseline_cost, 2),
            saving=round(saving.baseline_cost - saving.cost, 2),
        )

    def preview(self, body: Request) -> answers.Preview:
        """What an override would cost, and what would be missed. It changes nothing."""
        site, snapshot = self.status_view.ask(lambda controller: (controller.site, controller.snapshot()))
        request = read_override(site, self._view.time, body)
        if not isinstance(request, Override):
            raise InputError("a cancellation has no preview")
        held = self._view.status["held"].get(request.asset) if request.action != "out_of_service" else None
        before, after = self.preview_worker.preview(site, snapshot, request, bool(held))
        return answers.Preview(
            until=iso(request.until, site.zone),
            cost_before=before.cost,
            cost_after=after.cost,
            extra_cost=round(after.cost - before.cost, 6),
            peak_kw_before=before.peak_kw,
            peak_kw_after=after.peak_kw,
            new_shortfalls=[
                {**shortfall.model_dump(), "text": str(shortfall)}
                for shortfall in after.shortfalls
                if not any(known.covers(shortfall) for known in before.shortfalls)
            ],
            held=held,
            beyond_plan=request.until > snapshot.grid.end,
        )

    def override(self, body: Request) -> answers.Accepted:
        """Apply an override, or cancel one with `id`, `cancel` and `by`."""

        def apply(controller: Controller) -> str:
            request = controller.overrides.receive(controller.clock.now(), WEB, body)
            controller.request(Reason.OVERRIDE)
            return request.id

        return answers.Accepted(id=self.status_view.ask(apply))

    def orders(self) -> list[PlannedOrder]:
        """The open orders with their expected finish, and the latest that are done or cancelled."""
        return self.status_view.ask(_orders)

    def place_orders(self, body: OrdersRequest) -> answers.AcceptedOrders:
        """Add, change or cancel orders. The body is that of the MQTT message, with the `store` or `route`."""
        keys = [key for key in _ORDER_TAKERS if key in body] if isinstance(body, dict) else []
        if len(keys) != 1 or not isinstance(body[keys[0]], str):
            raise InputError("name the 'store' or the 'route' that the orders are for")
        return self._send_orders(body[keys[0]], {key: value for key, value in body.items() if key != keys[0]})

    def cancel_order(self, asset: str, order_id: str) -> answers.AcceptedOrders:
        """Cancel an order of a store or a route."""
        if not any((order.asset, order.id) == (asset, order_id) for order in self.orders()):
            raise HTTPException(404, f"there is no order '{order_id[:200]}' for '{asset[:200]}'")
        return self._send_orders(asset, {"cancel": [order_id]})

    def _send_orders(self, asset: str, message: dict[str, Any]) -> answers.AcceptedOrders:
        def send(controller: Controller) -> list[PlannedOrder]:
            # The orders are on disk before the sender hears that they are accepted.
            with controller.record.transaction():
                ids = set(controller.intake.orders.receive(controller.clock.now(), asset, message))
                controller.save_checkpoint()
            return [order for order in _orders(controller) if order.asset == asset and order.id in ids]

        return answers.AcceptedOrders(orders=self.status_view.ask(send))

    def _moment(self, name: str, written: str | None, otherwise: Instant) -> Instant:
        try:
            return parse_time(written, self._view.site.zone) if written else otherwise
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _orders(controller: Controller) -> list[PlannedOrder]:
    return [
        PlannedOrder.of(order, controller.site) for order in controller.intake.orders.current(controller.plan)
    ]
