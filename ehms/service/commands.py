"""What the service answers to `ehms status` and `ehms override` on its local socket."""

from ehms.control.controller import Controller
from ehms.control.operator.overrides import LOCAL_SOCKET, to_record
from ehms.control.triggers import Reason
from ehms.errors import InputError
from ehms.service.local_socket import Message
from ehms.service.status_view import StatusView


def answer(status_view: StatusView, request: Message) -> Message:
    """Runs on a thread of the socket."""
    match request:
        case {"command": "status"}:
            return _status(status_view)
        case {"command": "override", "body": dict(body)}:
            return status_view.ask(lambda controller: _override(controller, body))
    raise InputError("the service does not know this request; restart it after an upgrade")


def _status(status_view: StatusView) -> Message:
    if (view := status_view.view) is None:
        return {}
    state = "not responding" if view.is_stalled else "running"
    return {"time": view.time, "status": {**view.status, "state": state}, "alarms": view.alarms}


def _override(controller: Controller, body: Message) -> Message:
    request = controller.overrides.receive(controller.clock.now(), LOCAL_SOCKET, body)
    controller.request(Reason.OVERRIDE)
    controller.save_checkpoint()  # so that it is in the checkpoint before it is confirmed
    return {"override": to_record(request), "fault": controller.record.fault}
