"""Released results depend on these pins.

A failure means that a seed now gives other numbers. Undo that; never record it.
"""

import json

import pytest
from make_pins import PINS, RECORD

RELEASED = json.loads(RECORD.read_text())


def test_every_pin_is_both_recorded_and_measured():
    assert sorted(RELEASED) == sorted(PINS)


@pytest.mark.parametrize("name", PINS)
@pytest.mark.filterwarnings("ignore:The counts are underdispersed")
def test_a_seed_gives_what_it_gave_on_release(name):
    # An iterative fit is only as exact as its stopping rule.
    tolerance = 1e-6 if name.startswith("observation/gamma") else 1e-8
    assert PINS[name]() == {
        key: value if isinstance(value, str) else pytest.approx(value, tolerance, 1e-9)
        for key, value in RELEASED[name].items()
    }
