"""problems/outbreak.toml as a modeller would script it: NumPy, with steps of a tenth of a day.

python benchmarks/chain_binomial.py RUNS ISOLATE ENGAGE
"""

import json
import sys

import numpy as np

STEP = 0.1


def simulate(runs, isolate, engage):
    random = np.random.default_rng(0)

    def leaving(people, rate):
        return random.binomial(people, -np.expm1(-rate * STEP))

    S = np.full(runs, 2_000_000)
    E = np.full(runs, 10)
    I = 6 + random.binomial(1, 2 / 3, runs)  # noqa: E741
    H, Q1, Q2, peak = np.zeros((4, runs), int)
    deaths = np.zeros(runs)
    for _ in range(round(280 / STEP)):
        deaths += (0.6 / 7 * I + 0.035 * H) * STEP
        infected = leaving(S, 0.3 * (1 - engage) * I / 2e6)
        ill = leaving(E, 1 / 9)
        removed = leaving(I, 1 / 7 + isolate)
        admitted = random.binomial(removed, isolate / (1 / 7 + isolate))
        discharged = leaving(H, 0.1)
        noticed = random.poisson(0.5 / 9 * E * STEP)
        passed_on = leaving(Q1, 0.5)
        reported = leaving(Q2, 0.5)
        S -= infected
        E += infected - ill
        I += ill - removed  # noqa: E741
        H += admitted - discharged
        Q1 += noticed - passed_on
        Q2 += passed_on - reported
        np.maximum(peak, H, out=peak)
    return {"deaths": deaths.mean(), "peak": peak.mean(), "extinction": (E + I == 0).mean()}


if __name__ == "__main__":
    print(json.dumps(simulate(int(sys.argv[1]), *map(float, sys.argv[2:]))))
