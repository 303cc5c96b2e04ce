import pytest

from ehms.control.triggers import Reason, Triggers, Urgency


@pytest.mark.parametrize(
    ("reasons", "urgency"),
    [
        ({Reason.START, Reason.SCHEDULE}, Urgency.ROUTINE),
        ({Reason.SCHEDULE, Reason.NEW_PRICES}, Urgency.THOROUGH),
        ({Reason.SCHEDULE, Reason.NEW_PRICES, Reason.NEW_LIMIT}, Urgency.HURRIED),
    ],
)
def test_the_most_pressing_reason_sets_the_urgency(reasons, urgency):
    assert Urgency.of(reasons) is urgency


def test_a_detail_does_not_change_the_urgency():
    triggers = Triggers()
    triggers.add(Reason.ASSET_IN_TROUBLE, detail := "mill refuses its setpoint: the recipe was read again")
    reasons, texts = triggers.take()
    assert (Urgency.of(reasons), texts) == (Urgency.HURRIED, [detail])


def test_a_burst_is_recorded_in_part_but_loses_no_reason():
    triggers = Triggers()
    for number in range(50):
        triggers.add(Reason.FILE_CHANGED, f"{number}.csv was read again")
    triggers.add(Reason.NEW_LIMIT)
    reasons, texts = triggers.take()
    assert (reasons, len(texts)) == ({Reason.FILE_CHANGED, Reason.NEW_LIMIT}, 10)
    assert triggers.take() == (set(), [])
