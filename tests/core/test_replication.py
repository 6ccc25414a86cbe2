import contextlib
import dataclasses
import io
import multiprocessing
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import distributed
import numpy as np
import psutil
import pytest

from fluidlib import gg1, hedging, overflow, replacement, transfer_line
from fluidlib.estimates import Estimate
from fluidlib.laws import Erlang, Exponential
from fluidlib.replication import _cpu_quota, dask_executor, replicate
from fluidlib.replication.progress import STOP

pytestmark = pytest.mark.filterwarnings("ignore::fluidlib.errors.FluidlibWarning")
LINE = transfer_line.Line([transfer_line.Machine(Erlang(2, 1), Exponential(1))] * 2, [1])
CENTER = hedging.Workcenter(
    service_rate=20,
    failure_rate=0.1,
    repair_rate=0.14,
    max_feed=[12],
    min_feed=[6],
    overflow_level=100,
    penalty=9,
)
CALLS = [
    partial(transfer_line.estimate, LINE, horizon=2000),
    partial(transfer_line.estimate, LINE, horizon=2000, method="difference", replications=37),
    partial(gg1.estimate, gg1.Queue(Exponential(1), Exponential(0.5)), customers=5000),
    partial(
        overflow.estimate, overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1), level=3, cycles=2000
    ),
    partial(replacement.estimate, replacement.Policy(3, Erlang(2, 1), 0.4, 5, 1), epochs=300),
    partial(hedging.estimate, CENTER, thresholds=(20, 40), horizon=2000),
    partial(
        hedging.estimate, CENTER, thresholds=(20, 40), horizon=2000, model="discrete", method="ipa"
    ),
]


def bits(result):
    values = (getattr(result, field.name) for field in dataclasses.fields(result))
    return [
        np.array([v.mean, v.std_error]).tobytes() if isinstance(v, Estimate) else v for v in values
    ]


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_any_number_of_workers_gives_the_same_bits(call):
    assert (
        bits(call(workers=1))
        == bits(call(workers=2))
        == bits(call(workers=7))
        != bits(call(seed=1))
    )


@pytest.mark.slow
def test_a_process_pool_gives_the_same_bits():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert [bits(call(executor=pool)) for call in CALLS] == [bits(call()) for call in CALLS]


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_when_a_worker_is_killed():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(
        **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
    ) as cluster:
        executor = dask_executor(cluster.scheduler_address)
        assert [bits(call(executor=executor)) for call in CALLS] == [bits(call()) for call in CALLS]

        victim, pending = psutil.Process(cluster.workers[0].pid), []

        def kill_once_busy():
            while not (
                busy := sum(len(w.processing) for w in list(cluster.scheduler.workers.values()))
            ):
                time.sleep(0.01)
            victim.kill()
            pending.append(busy)

        long = partial(transfer_line.estimate, LINE, horizon=3e5, replications=40)
        threading.Thread(target=kill_once_busy, daemon=True).start()
        assert bits(long(executor=executor)) == bits(long())
        assert pending and not victim.is_running()


@contextlib.contextmanager
def local_cluster(workers):
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster:
        executor = dask_executor(cluster.scheduler_address)
        yield cluster, executor
        executor._client.close()


@pytest.mark.slow
def test_waiting_for_workers_is_said_aloud(capsys):
    with local_cluster(workers=0) as (cluster, executor):
        assert "Waiting for workers" in capsys.readouterr().err
        threading.Timer(2, cluster.scale, [1]).start()
        runs = replicate(lambda *_: {"one": 1}, 2, sources=1, seed=0, executor=executor)
        assert runs["one"].tolist() == [1, 1] and "Waiting for workers" in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_frees_a_cluster(tmp_path, monkeypatch):
    def endless(streams, monitor):
        (tmp_path / "began").touch()
        for _ in range(3000):
            if monitor[STOP]:
                (tmp_path / "stopped").touch()
                break
            time.sleep(0.01)
        return {}

    def interrupted(*_, **__):
        while not (tmp_path / "began").exists():
            time.sleep(0.01)
        raise KeyboardInterrupt

    with local_cluster(workers=1) as (_, executor):
        monkeypatch.setattr("fluidlib.replication.wait", interrupted)
        with pytest.raises(KeyboardInterrupt):
            replicate(endless, 4, sources=1, seed=0, executor=executor)
        assert executor.submit(abs, -1).result(timeout=60) == 1
        assert (tmp_path / "stopped").exists()


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/pod/job", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "200000 100000"}, 2),
        ("3:cpu,cpuacct:/box", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 0.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_a_containers_quota_is_found(tmp_path, membership, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n", "ascii")
    assert _cpu_quota(tmp_path) == quota


@pytest.mark.parametrize("lanes", [None, 2])
def test_each_replication_gets_its_own_state(lanes):
    task = lambda streams, monitor, state: {"state": state}  # noqa: E731
    runs = replicate(task, 5, sources=1, seed=0, lanes=lanes, states=range(5), workers=2)
    assert runs["state"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "transfer_line.estimate(transfer_line.Line([transfer_line.Machine(one, one)] * 2, "
        "[1]), horizon=size)",
        "overflow.estimate(overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1), level=3, cycles=size)",
    ],
)
def test_ctrl_c_stops_a_call_that_would_never_end(call):
    program = f"""
import signal
from fluidlib import laws, overflow, transfer_line
signal.signal(signal.SIGINT, signal.default_int_handler)
one = laws.Exponential(1)
for size in (1e4, 1e15):
    {call}
    print("compiled", flush=True)
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_a_long_call_shows_a_bar_and_erases_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())

    def until_shown(streams, monitor):
        for _ in range(600):
            time.sleep(0.05 * ("simulating" not in screen.getvalue()))
        return {"value": 1}

    replicate(until_shown, 1, sources=1, seed=0, progress=True)
    *shown, last, end = screen.getvalue().split("\r")
    assert "simulating" in shown[-1] and not (last + end).strip()


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        replicate(lambda streams, monitor: 1 / 0, 5, sources=1, seed=0)


@pytest.mark.parametrize(
    ("name", "value"),
    [("seed", -1), ("seed", None), ("workers", 0), ("replications", 0), ("executor", "dask")],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        CALLS[0](**{name: value})


def test_solvers_answer_where_the_threads_of_blas_cannot_be_limited(monkeypatch):
    flow = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 0.7)
    usual = overflow.exact(flow, level=2).probability

    def under_latin_1(*_, **__):
        "é".encode("latin-1").decode("utf-8")

    monkeypatch.setattr("fluidlib.replication._thread_pools", under_latin_1)
    assert overflow.exact(flow, level=2).probability == pytest.approx(usual, rel=1e-9)


@pytest.mark.parametrize("replication", [-1, 1.5, "2", None])
def test_a_sample_path_refuses_a_replication_that_is_no_count(replication):
    with pytest.raises(ValueError, match="replication must"):
        gg1.sample_path(gg1.Queue(Exponential(2), Exponential(1)), replication=replication)


@pytest.mark.parametrize(
    ("call", "option"),
    [
        *((call, {"horizon": 1e300}) for call in (CALLS[0], CALLS[5], CALLS[6])),
        (partial(transfer_line.compare_estimators, LINE), {"horizon": 1e300}),
        (partial(transfer_line.finite_horizon, LINE), {"horizon": 1e300}),
        (partial(transfer_line.optimize, LINE), {"horizon": 1e300}),
        (partial(hedging.optimize, CENTER), {"horizon": 1e300}),
        (CALLS[3], {"beta": 1e300}),
        *((partial(CALLS[k], method="difference"), {"step": 1e-300}) for k in (0, 2, 4)),
        (partial(transfer_line.compare_estimators, LINE, horizon=9), {"step": 1e-300}),
    ],
)
def test_a_run_that_could_never_end_or_tell_anything_is_refused(call, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        call(**option)
