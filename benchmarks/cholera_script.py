"""The cholera plan as a plain script: matrices in CasADi, RK4, and IPOPT on the decisions alone.

It knows this one model's equations, and reads only its tables. It prints the objective.
"""

import csv
from pathlib import Path

import casadi as ca
import numpy as np

PROBLEMS = Path(__file__).parent.parent / "problems"
MONTHS = 12
DELIVERIES = {0: 6e5, 73: 1.5e6, 181: 2.5e6}  # by day, the doses that have arrived
LONGEST_STEP = 4  # days


def table(name, labels):
    with (PROBLEMS / f"cholera_{name}.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return header[labels:], np.array([row[labels:] for row in rows], float)


names, values = table("districts", 1)
district = {name: np.tile(column, (3, 1)) for name, column in zip(names, values.T, strict=True)}
travel = table("travel", 1)[1]
count = len(travel)
N = table("population", 2)[1].reshape(count, 3).T
people = N.sum(axis=0)[None]
susc, ve, cfr, yll = (
    np.outer(by_age, np.ones(count))
    for by_age in ([1.4, 1, 0.9], [0.4, 0.7, 0.8], [0.03, 0.012, 0.018], [30, 28, 20])
)

x = ca.MX.sym("x", 10, count)
u = ca.MX.sym("u", 4, count)
t = ca.MX.sym("t")
h = ca.MX.sym("h")
susceptible, vaccinated, infected, water = ca.vertsplit(x, [0, 3, 6, 9, 10])
doses, wash = ca.vertsplit(u, [0, 3, 4])
season = 1 + 0.3 * ca.cos(2 * np.pi * (t - 45) / 365)
force = susc * district["risk"] * ca.repmat(0.2 * season * (1 - 0.4 * wash) * (water @ travel.T), 3)
infections = force * (susceptible + (1 - ve) * vaccinated)
protected = doses * susceptible / (N - vaccinated) - vaccinated / 1000
rates = ca.vertcat(
    -force * susceptible - protected,
    protected - force * (1 - ve) * vaccinated,
    infections - 0.2 * infected,
    0.1 * (ca.sum1(infected) / people - water),
)
f = ca.Function("f", [x, u, t], [rates, ca.dot(0.1 * cfr * yll * district["cfr_mult"], infections)])
k1, q1 = f(x, u, t)
k2, q2 = f(x + h / 2 * k1, u, t + h / 2)
k3, q3 = f(x + h / 2 * k2, u, t + h / 2)
k4, q4 = f(x + h * k3, u, t + h)
after = [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h / 6 * (q1 + 2 * q2 + 2 * q3 + q4)]
step = ca.Function("step", [x, u, t, h], after)
price = ca.dot(1.85 + district["delivery_cost"], doses) + ca.dot(0.01 * people, wash * (1 + wash))
spending = ca.Function("spending", [u], [price])

# Each decision is in units of its district's capacity, or of the whole of its households.
scale = np.vstack([district["capacity"], np.ones(count)])
w = ca.MX.sym("w", 4 * count, MONTHS)
month = 365 / MONTHS
steps = int(np.ceil(month / LONGEST_STEP))
seeds = 10 * district["cases0"][:1] / people
state = np.vstack([0.9 * N - seeds * N, 0 * N, seeds * N, seeds])
burden = 0
spent = 0
given = 0
rows = []
for k in range(MONTHS):
    plan = ca.reshape(w[:, k], 4, count) * scale
    for j in range(steps):
        state, lost = step(state, plan, (k + j / steps) * month, month / steps)
        burden += lost
    # The stock is lowest just before each delivery, and at the end.
    for day, stock in zip([*DELIVERIES, 365][1:], DELIVERIES.values(), strict=True):
        if k * month < day <= (k + 1) * month + 1e-9:
            rows.append(ca.sum1(ca.vec(given + (day - k * month) * plan[:3, :])) / stock - 1)
    rows.append((ca.sum1(plan[:3, :]) / scale[:1]).T - 1)
    given += month * plan[:3, :]
    spent += month * spending(plan)
rows += [spent / 9e6 - 1, 1 - (ca.sum1(given) / (0.05 * people)).T, ca.vec(given / (0.9 * N)) - 1]

SIZE = 1000
options = {"hessian_approximation": "limited-memory", "tol": 1e-4, "print_level": 0, "sb": "yes"}
programme = {"x": ca.vec(w), "f": burden / SIZE, "g": ca.vertcat(*rows)}
solver = ca.nlpsol("plan", "ipopt", programme, {"ipopt": options, "print_time": False})
most = np.vstack([np.full((3, count), 20000), np.full(count, 0.6)]) / scale
found = solver(x0=0.05, lbx=0, ubx=np.tile(most.ravel("F"), MONTHS), ubg=0)
if not solver.stats()["success"]:
    raise SystemExit(solver.stats()["return_status"])
print(SIZE * float(found["f"]), "in", solver.stats()["iter_count"], "iterations")
