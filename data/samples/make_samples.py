"""Write the synthetic logs that the guide and the notebooks' `data` parameter use."""

from pathlib import Path

import numpy as np
import pandas as pd

from fluidlib import gg1, hedging
from fluidlib.laws import Exponential, Gamma, Lognormal, Uniform, Weibull

HERE, MONDAY = Path(__file__).parent, pd.Timestamp("2024-01-15 06:00")


def stamps(seconds: np.ndarray) -> pd.DatetimeIndex:
    return MONDAY + pd.to_timedelta(np.round(seconds), unit="s")


def save(name: str, table: pd.DataFrame) -> None:
    title = "Synthetic data made by make_samples.py\n"
    (HERE / f"synthetic_{name}.csv").write_text(title + table.to_csv(index=False), newline="\n")


def stoppages() -> pd.DataFrame:
    machines = {
        "Press": (Weibull(1.6, 3000), Lognormal(420, 0.8)),
        "Oven": (Exponential(4200), Gamma(2.5, 260)),
    }
    logs = []
    for k, (name, (up, repair)) in enumerate(machines.items()):
        ups, repairs = up.sample(400, seed=2 * k), repair.sample(400, seed=2 * k + 1)
        ends = np.cumsum(ups + repairs)
        log = pd.DataFrame({"machine": name, "start": stamps(ends - repairs), "end": stamps(ends)})
        logs.append(log[ends < 14 * 86400])
    return pd.concat(logs).sort_values("start")


def states() -> pd.DataFrame:
    """A saw that wears only while it runs, and is idle between jobs."""
    up, repair = Weibull(1.4, 5400).sample(80, seed=10), Lognormal(600, 0.7).sample(80, seed=11)
    idle, share = Exponential(1800).sample(80, seed=12), Uniform(0.1, 0.9).sample(80, seed=13)
    lengths = np.transpose([share * up, idle, (1 - share) * up, repair]).ravel()
    names = np.tile(["run", "idle", "run", "fault"], 80)
    times = stamps(np.cumsum(lengths) - lengths)
    return pd.DataFrame({"machine": "Saw", "time": times, "state": names})


def bearings() -> pd.DataFrame:
    """Each bearing is observed for up to 900 hours. Half entered service before observation."""
    lives = Weibull(2.5, 1000).sample(160, seed=20)
    entry = np.resize([0, 200, 0, 400], 160)
    hours = np.minimum(10 * np.round(lives / 10), entry + 900).astype(int)
    status = np.where(lives < entry + 900, "failed", "running")
    table = pd.DataFrame({"hours": hours, "status": status, "age at entry": entry})
    return table[lives > entry].value_counts().sort_index().reset_index()


def customers() -> pd.DataFrame:
    path = gg1.sample_path(gg1.Queue(Exponential(60), Lognormal(42, 0.7)), customers=2000)
    return pd.DataFrame(
        {"arrival": stamps(path["arrival"].to_numpy()), "service": path["service"].round(1)}
    )


def events() -> pd.DataFrame:
    center = hedging.Workcenter(
        service_rate=20,
        failure_rate=0.1,
        repair_rate=0.14,
        max_feed=[12],
        min_feed=[6],
        overflow_level=100,
        penalty=9,
    )
    path = hedging.sample_path(center, thresholds=(40, 50), horizon=12_000)
    path = path[path["event"].isin(["start", "on", "off", "end"])]
    return path.drop(columns=["event", "regime"]).astype({"server_on": int}).round(4)


if __name__ == "__main__":
    save("stoppages", stoppages())
    save("customers", customers())
    save("lifetimes", pd.DataFrame({"lifetime": Weibull(3, 1200).sample(150, seed=0).round()}))
    save("bearings", bearings())
    save("states", states())
    save("events", events())
