"""What the notebook's scorecard can detect."""

from dataclasses import replace

import pytest

from fluidlib import hedging
from fluidlib.companion import parameters
from fluidlib.companion.notebook import Run
from fluidpapers import yu_cassandras as paper
from fluidpapers.yu_cassandras import experiments, tables

NAME = "yu_cassandras_hedging"


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "red"), [(12, False), (9, True), (15, True)])
def test_a_wrong_penalty_turns_the_scorecard_red(penalty, red, tmp_path):
    """Our own points are put at the exact optima, so that only the printed ones can be off."""
    given = parameters.defaults(NAME) | {"out": str(tmp_path)}
    run, center = Run(NAME, given), replace(paper.check_model(given)[2], penalty=penalty)
    peaks = {model: experiments.Peak(center, model) for model in ("fluid", "discrete")}
    ours = dict.fromkeys(["DES", "exhaustive"], peaks["discrete"].best.thresholds)
    ours["SFM"] = peaks["fluid"].best.thresholds
    grid, pieces = experiments.near_the_top(center), {"horizon": 1e5, "replications": 50}
    surface = hedging.estimate_surface(center, thresholds=grid, model="discrete", **pieces)
    search = experiments.Search(grid, surface, peaks["discrete"].best)
    tables.score(run, 2, peaks, ours, search, 5e6)

    rows = run.card.table().query("item == 'Scenario 2'")
    assert (rows["verdict"] == "unexplained").any() == red
    assert rows["verdict"].tolist()[::2] == rows["verdict"].tolist()[1::2]  # one for each point
    assert (run.card.pooled()["verdict"] == "unexplained").any() == red
