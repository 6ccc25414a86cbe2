"""A result remembers what made it, and is otherwise as plain as before."""

import copy
import pickle
from dataclasses import asdict, fields, replace

import pandas as pd
import pytest

from fluidlib import gg1, overflow
from fluidlib.estimates.origin import Origin, origin_of
from fluidlib.laws import Exponential

FLOW = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)


@pytest.fixture(scope="module")
def result():
    return overflow.estimate(FLOW, level=2, cycles=2000, workers=1)


def test_the_origin_has_the_model_and_the_settings_with_their_defaults(result):
    model, settings = origin_of(result)
    assert model == FLOW and (settings["level"], settings["seed"]) == (2, 0)
    assert "workers" not in settings


def test_the_origin_is_no_column(result):
    names = [field.name for field in fields(result)]
    assert list(pd.DataFrame([result])) == list(asdict(result)) == list(vars(result)) == names


def test_a_copy_keeps_the_origin_and_an_altered_result_has_none(result):
    for same in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert origin_of(same) == origin_of(result) and list(vars(same)) == list(vars(result))
    assert origin_of(replace(result, probability=None)) is None


def test_a_result_can_be_stored_even_if_its_model_cannot():
    found = gg1.estimate(gg1.Queue(Exponential(1), Exponential(0.5)), customers=10_000)
    object.__setattr__(found, "_origin", Origin(lambda: "a user's own law", {}))
    stored = pickle.loads(pickle.dumps(found))
    assert stored.wait.mean == found.wait.mean and origin_of(stored) is None
