"""Programs that ran under a release, and that a later release once broke."""

import copy
import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT

from fluidlib import gg1, laws, transfer_line
from fluidlib.companion import cli, parameters
from fluidlib.estimates import Estimate, tidy


@pytest.fixture(scope="module")
def result():
    return gg1.estimate(gg1.Queue(laws.Exponential(1), laws.Exponential(0.5)))


def test_a_result_is_saved_as_json(result):
    wait = json.loads(json.dumps(dataclasses.asdict(result)))["wait"]
    assert (wait["mean"], wait["std_error"]) == (result.wait.mean, result.wait.std_error)


def test_a_result_is_flattened_by_pandas(result):
    table = pd.json_normalize(dataclasses.asdict(result))
    assert table.loc[0, "gradient.mean"] == result.gradient.mean


def test_an_estimate_stays_whole_in_a_cell(result):
    cell = pd.DataFrame([result, result]).loc[1, "wait"]
    assert isinstance(cell, Estimate) and cell.half_width == result.wait.half_width


@pytest.fixture(scope="module")
def results():
    machine = transfer_line.Machine(laws.Exponential(9), laws.Exponential(1))
    lines = [transfer_line.Line([machine] * 2, [capacity]) for capacity in (1, 2, 3)]
    return [transfer_line.estimate(line, horizon=1e4) for line in lines]


def test_pandas_takes_a_vector_of_estimates_apart_by_machine(results):
    table = pd.DataFrame(results)
    by_machine = pd.DataFrame(table["repair_gradient"].tolist())
    assert by_machine.shape == (3, 2)
    for second in (by_machine[1], table["repair_gradient"].str[1]):
        assert [e.std_error for e in second] == [r.repair_gradient[1].std_error for r in results]
    assert len(pd.Series(copy.deepcopy(results[0]).repair_gradient)) == 2


def test_an_estimate_from_a_cell_fills_a_column(results):
    table = pd.DataFrame(results)
    table["base"] = table.loc[0, "throughput"]
    gain = (table["throughput"] - table["base"])[2]
    assert gain.std_error == (results[2].throughput - results[0].throughput).std_error


def test_asdict_gives_dicts_wherever_the_user_calls_it(results):
    def saved(result):
        return json.dumps(copy.deepcopy(dataclasses.asdict(result)), default=np.ndarray.tolist)

    for text in (saved(results[0]), pd.Series(results).map(saved)[0]):
        assert json.loads(text)["repair_gradient"]["mean"] == list(results[0].repair_gradient.mean)


def test_pandas_may_be_handed_asdict_itself(result):
    table = pd.json_normalize(pd.Series([result]).map(dataclasses.asdict))
    assert table.loc[0, "wait.mean"] == result.wait.mean


def test_the_upgrade_steps_of_the_manual(results):
    estimate = results[0].throughput
    fields = {name: getattr(estimate, name) for name in ("mean", "std_error", "replications")}
    assert json.loads(json.dumps(fields))["mean"] == estimate.mean
    assert np.power(estimate, 2).mean == estimate.mean**2
    means = [result.throughput.mean for result in results]
    assert list(tidy([result.throughput for result in results])["value"]) == means
    assert list(tidy(results)["throughput"]) == means


def test_an_estimate_matches_a_pattern():
    match Estimate(2.0, 0.1, 20):
        case Estimate(mean, std_error, replications):
            assert (mean, std_error, replications) == (2.0, 0.1, 20)
        case _:
            pytest.fail("it did not match")


def test_numpy_scales_an_estimate():
    doubled = np.multiply(2, Estimate(2.0, 0.1, 20))
    assert (doubled.mean, doubled.std_error) == (4.0, 0.2)


def test_an_estimate_is_frozen(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.wait.mean = 0.0


def test_discrete_scipy_laws_are_empirical():
    law = laws.as_law("x", stats.binom(4, 0.25, loc=1))
    assert isinstance(law, laws.Empirical) and law.atoms is not None
    assert set(law.values) == {1, 2, 3, 4, 5} and np.mean(law.values) == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_traces_sets_aside_unrelated_columns_beside_lifetimes(tmp_path):
    lives = pd.read_csv(ROOT / "data" / "samples" / "synthetic_lifetimes.csv", skiprows=1)
    lives["event"] = [f"service visit {number}" for number in lives.index]
    lives["status"] = np.resize(["invoiced", "quoted", "in dispute"], len(lives))
    lives["count"] = np.resize(["box of 12", "single"], len(lives))
    lives.to_csv(tmp_path / "lives.csv", index=False)
    given = ["-p", "epochs", "1000", "-p", "threshold", "600", "-p", "data", tmp_path / "lives.csv"]
    command = ["reproduce", "fu_hu_shi_replacement", "--scale", "quick", *given, "--out", tmp_path]
    assert cli.main([str(word) for word in command]) == 0
    answer = (tmp_path / "data/results/fu_hu_shi_replacement/answer.csv").read_text("utf-8")
    assert "warning" in answer and "status" in answer


def test_a_law_is_still_read_by_the_companion():
    assert parameters.law("up", "Erlang(2, 1)") == laws.Erlang(2, 1)
