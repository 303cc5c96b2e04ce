"""/healthz and /metrics."""

from collections.abc import Iterator

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ehms.assets.meter.physics import METER
from ehms.control.dispatch.fallback import FallbackLevel
from ehms.service.status_view import StatusView

_COUNTS = {
    "cycles": "Planning cycles",
    "failed_cycles": "Cycles that gave no plan",
    "messages": "Messages taken in",
    "dropped_messages": "Messages dropped because too many came at once",
    "setpoints": "Setpoints sent, repeats included",
    "lost_writes": "Records given up while the history was away",
}


class _Metrics(Collector):
    def __init__(self, status_view: StatusView) -> None:
        self.status_view = status_view

    def collect(self) -> Iterator[Metric]:
        if (view := self.status_view.view) is None:
            return
        plan = view.plan
        for name, meaning in _COUNTS.items():
            yield CounterMetricFamily(f"ehms_{name}", meaning, view.counts[name])
        gauges = {
            "healthy": ("Whether the loop turns and cycles complete", view.healthy),
            "alarms": ("Open alarms", len(view.alarms)),
            "waiting_writes": ("Records that wait for the history", view.counts["waiting_writes"]),
            "grid_power_kw": ("The meter's reading", view.known.get((METER, "power"))),
            "plan_seconds": ("How long the latest plan took", plan.seconds if plan else None),
            "plan_cost": ("The latest plan's cost, in the site's currency", plan.cost if plan else None),
            "plan_shortfalls": ("Its missed limits", len(plan.shortfalls) if plan else None),
        }
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(f"ehms_{name}", meaning, float(value))
        levels = GaugeMetricFamily("ehms_ladder", "1 for the current fallback level", labels=["rung"])
        for level in FallbackLevel:
            levels.add_metric([level], float(level == view.status["ladder"]))
        links = GaugeMetricFamily("ehms_driver_connected", "Whether a driver has its link", labels=["driver"])
        for name, driver in view.status["drivers"].items():
            links.add_metric([name], float(driver["connected"]))
        yield from (levels, links)


def monitoring(status_view: StatusView) -> APIRouter:
    router, registry = APIRouter(tags=["monitoring"]), CollectorRegistry()
    registry.register(_Metrics(status_view))
    ProcessCollector(registry=registry)

    @router.get("/healthz")
    def health() -> Response:
        """200 while the loop turns and cycles complete; else 503."""
        view = status_view.view
        healthy = bool(view and view.healthy)
        details = {"ladder": view.status["ladder"], "alarms": len(view.alarms)} if view else {}
        return JSONResponse({"healthy": healthy, **details}, 200 if healthy else 503)

    @router.get("/metrics")
    def metrics() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return router
