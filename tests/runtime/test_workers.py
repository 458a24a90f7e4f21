"""Work on a cluster, and its resumption, give the results of one process."""

import socket
import subprocess
import sys
import threading
import time

import pytest
from models import paper

import ocp
from ocp.analysis.uncertainty import monte_carlo


def flu(problem=None, **options):
    return ocp.uncertainty(
        problem or paper("flu"), **{"samples": 120, "seed": 3, **options}
    ).to_dict()


def test_workers_give_identical_results_and_listen_on_loopback():
    import psutil

    alone = flu(samples=12, reoptimize=True)
    for count in (1, 2):
        with ocp.parallel(count):
            assert flu(samples=12, reoptimize=True) == alone
            family = {p.pid for p in (psutil.Process(), *psutil.Process().children(True))}
            ours = [c for c in psutil.net_connections() if c.pid in family]
            listening = {c.laddr.ip for c in ours if c.status == "LISTEN"}
            assert listening == {"127.0.0.1"}


def test_a_run_resumes_but_not_from_a_changed_problem(tmp_path, monkeypatch):
    whole, calls, real = flu(samples=600), [], monte_carlo.Inputs

    def counted(*args):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*args)

    monkeypatch.setattr(monte_carlo, "Inputs", counted)
    for problem, left in ((paper("flu"), 1), (paper("flu").with_values({"reported": 0.3}), 3)):
        calls.clear()
        with pytest.raises(KeyboardInterrupt), ocp.parallel(resume=tmp_path):
            flu(samples=600)
        with ocp.parallel(resume=tmp_path):
            assert flu(problem, samples=600) == whole
        assert len(calls) == 3 + left and not list(tmp_path.iterdir())


def test_a_lost_worker_loses_no_sample(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )

    def start(*words):
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *words, *local], cwd=tmp_path, stderr=subprocess.DEVNULL
        )

    processes = [start("scheduler", "--port", str(port))]
    processes += [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]

    def kill_one():
        while not list(tmp_path.glob(".unfinished/*.npz")) and processes[0].poll() is None:
            time.sleep(0.01)
        processes[1].kill()

    try:
        from distributed import Client

        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        threading.Thread(target=kill_one, daemon=True).start()
        with ocp.parallel(scheduler=address, resume=tmp_path):
            spread = flu(samples=3000)
        assert processes[1].poll() is not None
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert spread == flu(samples=3000) and spread["failed"] == 0


def test_runs_with_chance_repeat_on_any_number_of_workers(monkeypatch):
    monkeypatch.setattr("ocp.analysis.uncertainty.noisy_runs._BATCH", 50)
    decay = {"time": {"end": 5}, "states": {"x": 300}, "flows": {"x ->": "0.3*x"}}
    problem = ocp.Problem.from_dict(decay)
    alone = ocp.simulate(problem, runs=150, seed=3).to_dict()
    with ocp.parallel(2):
        assert ocp.simulate(problem, runs=150, seed=3).to_dict() == alone
