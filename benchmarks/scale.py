"""Wall time and peak memory at the size of real programmes, on simulated data. Linux and macOS only.

    python benchmarks/scale.py [--quick] [--only TEXT]

Each job is a fresh process, imports included, with Numba's cache warm. Each also runs at a tenth of its size.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AGENT = """
import gymnasium, rmab_gym, rmab_agents
env = gymnasium.make("RMAB-CRE-v0", n_arms={n_arms}, horizon={n_steps})
rmab_agents.{agent}(env, seed=0).learn({n_steps})
"""
LOG = """
import numpy, simulated_logs
simulated_logs.outreach({n_rows}, {n_clients}, {n_days}, numpy.random.default_rng(0)).to_csv({path!r}, index=False)
"""


FORM = """
import rmab_agents
programme = rmab_agents.Programme.create({programme!r}, {log!r}, pooling="full")
programme.plan({budget}, periods=5).assign(result="1").to_csv({form!r}, index=False)
"""


def measure(arguments):
    """Seconds, and peak memory in GB."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, cwd=Path(__file__).parent
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - started, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def jobs(folder, shrink):
    """Each job's name, and its arguments as a function of a divisor of its size."""

    def agent(name, n_arms, n_steps):
        return ["-c", AGENT.format(agent=name, n_arms=n_arms, n_steps=n_steps)]

    def fit(fewer_clients, fewer_days, contact, *flags):
        log = folder / f"{fewer_clients}-{fewer_days}.csv"
        if not log.exists():
            sizes = {"n_rows": 776_000 // fewer_clients // fewer_days, "n_clients": 5904 // fewer_clients}
            measure(["-c", LOG.format(**sizes, n_days=5000 // fewer_days, path=str(log))])
        out = folder / f"{contact}-{fewer_clients}-{fewer_days}.npz"
        return ["-m", "rmab_agents", "fit", log, "--contact", contact, *flags, "--out", out]

    def plan(by, contact):
        model, log = folder / f"{contact}-{by}-1.npz", folder / f"{by}-1.csv"
        return ["-m", "rmab_agents", "plan", model, "--budget", 150, "--log", log]

    def update(by):
        programme, form = folder / f"programme-{by}", folder / f"form-{by}.csv"
        fit(by, 1, "restart")  # for its log
        measure(
            [
                "-c",
                FORM.format(
                    programme=str(programme), log=str(folder / f"{by}-1.csv"), form=str(form), budget=150 // by + 1
                ),
            ]
        )
        return ["-m", "rmab_agents", "update", programme, form]

    def undo(by):
        return ["-m", "rmab_agents", "undo", folder / f"programme-{by}"]

    maintain = "--objective", "maintain"
    yield "rmab fit, 5,904 clients and 776,000 rows", "clients", lambda by: fit(by * shrink, 1, "restart")
    yield "rmab plan --log on that model", "clients", lambda by: plan(by * shrink, "restart")
    yield "rmab update, a week's form into a programme of that log", "clients", lambda by: update(by * shrink)
    yield "rmab undo, of that update in the programme", "clients", lambda by: undo(by * shrink)
    yield (
        "rmab fit --contact learned --objective maintain",
        "clients",
        lambda by: fit(by * shrink, 1, "learned", *maintain),
    )
    yield "rmab plan --log on that learned model", "clients", lambda by: plan(by * shrink, "learned")
    yield "rmab fit, the same clients", "rows", lambda by: fit(shrink, by, "restart")
    yield "RB-Stein, 10,000 arms, 200 steps", "arms", lambda by: agent("RBStein", 10_000 // shrink // by, 200)
    yield "RB-Stein, 50 arms, 10,000 steps", "steps", lambda by: agent("RBStein", 50, 10_000 // shrink // by)
    yield (
        "WhittleAgent, 1,000,000 arms, 100 steps",
        "arms",
        lambda by: agent("WhittleAgent", 10**6 // shrink // by, 100),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a tenth of the sizes named")
    parser.add_argument("--only", default="", help="run the jobs whose name holds this text")
    flags = parser.parse_args()
    measure(["-c", AGENT.format(agent="RBStein", n_arms=5, n_steps=30)])
    print("| job | seconds | peak GB | against a tenth of the | time | memory |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, size, arguments in jobs(Path(folder), 10 if flags.quick else 1):
            if flags.only in name:
                small, full = measure(arguments(10)), measure(arguments(1))
                ratios = f"{full[0] / small[0]:.1f}× | {full[1] / small[1]:.1f}×"
                print(f"| {name} | {full[0]:.1f} | {full[1]:.2f} | {size} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
