"""Three public data sets, found through FLUIDLIB_TRACES; see docs/background/traces.md."""

import json
import os
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
import pytest
from support import assert_agrees

from fluidlib import gg1, traces, transfer_line
from fluidlib.errors import AssumptionWarning, DataWarning

FOLDER = Path(os.environ.get("FLUIDLIB_TRACES", ""))
pytestmark = pytest.mark.skipif(
    "FLUIDLIB_TRACES" not in os.environ, reason="FLUIDLIB_TRACES is not set"
)


def test_request_waits_equal_those_of_ciw():
    path = FOLDER / "azure_llm_2023" / "AzureLLMInferenceTrace_conv.csv"
    with pytest.warns(DataWarning, match="load is 1168"):  # tokens are no seconds
        gaps, tokens = traces.read_customers(path, "TIMESTAMP", "GeneratedTokens")
    assert len(gaps) == 19_366 and (gaps == traces.read_arrivals(path, column="TIMESTAMP")).all()
    services = tokens / 2000  # seconds, for a server that writes 2,000 tokens a second

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), float("inf")])],
        service_distributions=[ciw.dists.Sequential(services.tolist())],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(len(gaps))
    replayed = [record.waiting_time for record in sorted(simulation.get_all_records())]
    for method in ("recursion", "lp"):
        assert gg1.solve(gaps, services, method=method).waits == pytest.approx(replayed, abs=1e-8)


def test_faults_from_log_to_buffer_gradient():
    events = pd.DataFrame(json.loads((FOLDER / "infinitehbd" / "fault_trace.json").read_bytes()))
    events["number"] = events.groupby(["node_id", "event_type"]).cumcount()
    faults = events.pivot(index=["node_id", "number"], columns="event_type", values="event_time")
    with pytest.warns(DataWarning, match="zero length: 14.*overlap or touch"):
        log = traces.read_stoppages(faults.reset_index(), "node_id", "fault_start", "fault_end")
    assert (len(faults), len(log)) == (584, 231)

    up, repair, still_up = (
        np.concatenate([getattr(r, name) for r in log.values()])
        for name in ("up", "repair", "still_up")
    )
    assert repair.sum() == pytest.approx(_time_down(events))
    with pytest.warns(AssumptionWarning, match="do not determine the mean"):
        assert traces.fit(up, censored=still_up).mean > up.mean()
    server = transfer_line.Machine(traces.fit(up, "phase_type"), traces.fit(repair, "phase_type"))
    line = transfer_line.Line([server, server], [5.0])
    assert_agrees(transfer_line.estimate(line).gradient, transfer_line.exact(line).gradient)


def _time_down(events):
    """By counting open faults along each server's events."""
    events = events.assign(change=np.where(events["event_type"] == "fault_start", 1, -1))
    servers = events.sort_values("event_time", kind="stable").groupby("node_id")
    return -(servers["event_time"].diff(-1) * (servers["change"].cumsum() > 0)).sum()


def test_circuit_breakers_with_censoring_and_late_entry():
    path = FOLDER / "relife" / "circuit_breaker.csv"
    lives = traces.read_lifetimes(path)
    assert (lives.units, lives.failures) == (4204, 204)
    law = traces.fit(lives, "weibull")
    assert (law.shape, law.scale) == pytest.approx((3.7267, 81.147), rel=2e-5)
    with pytest.warns(DataWarning, match="failed='event'.*entry='entry'"):
        traces.read_durations(path, "time")
