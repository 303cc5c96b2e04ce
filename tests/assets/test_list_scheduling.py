import numpy as np

from ehms.assets.route.list_scheduling import Lot, Operation, Passage, list_schedule

STEPS = 12


def way(pool, length, kw=1.0):
    return Operation(pool, 0, STEPS - length, length, length, kw)


def order(*ways, due=STEPS - 1, wait=STEPS):
    return Lot([[Passage([operation], 0, wait) for operation in ways]], due, False)


def scheduled(lots, free_kw=None):
    units = {pool: np.ones(STEPS) for pool in ("saw", "oven")}
    starts = list_schedule(lots, units, np.full(STEPS, np.inf), free_kw and np.full(STEPS, free_kw))
    return sorted((step, operation.pool, operation.length) for operation, step in starts)


def test_the_order_that_is_due_first_goes_first():
    lots = [order(way("saw", 1), way("oven", 1)), order(way("saw", 2), way("oven", 3), due=4)]
    assert scheduled(lots) == [(0, "saw", 2), (2, "oven", 3), (2, "saw", 1), (5, "oven", 1)]


def test_an_order_that_may_not_wait_starts_later():
    lots = [order(way("oven", 5), due=4), order(way("saw", 1), way("oven", 1), wait=1)]
    assert scheduled(lots) == [(0, "oven", 5), (3, "saw", 1), (5, "oven", 1)]


def test_the_paid_peak_is_kept_unless_that_makes_an_order_late():
    def lots(due):
        return [order(way("saw", 3, kw=10), due=due), order(way("oven", 3, kw=10), due=due)]

    assert [step for step, *_ in scheduled(lots(5), 10)] == [0, 3]
    assert [step for step, *_ in scheduled(lots(4), 10)] == [0, 0]


def test_a_group_starts_when_each_of_its_orders_can_arrive_in_time():
    melts = [[Passage([way("saw", 3)], 0, STEPS)] for _ in range(2)]
    group = Lot(melts, STEPS - 1, False, {way("oven", 2): [0, 1]})
    assert scheduled([group]) == [(0, "saw", 3), (3, "saw", 3), (5, "oven", 2)]


def test_an_order_that_does_not_fit_is_not_begun():
    assert scheduled([order(way("saw", 7), way("oven", 7))]) == []
