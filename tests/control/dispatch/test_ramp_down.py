from ehms.control.dispatch.guard.ramp_down import RampDown


def test_a_second_fall_counts_from_where_the_meter_stands_then():
    ramp_down = RampDown()
    ramp_down.expect(0, 10, 100)
    ramp_down.observe(2, 91)
    ramp_down.expect(20, 30, 150)
    ramp_down.observe(22, 120)
    assert ramp_down.awaited_kw == 1
