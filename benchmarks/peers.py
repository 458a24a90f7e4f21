"""One solve by one peer, in a process of its own: peers.py TOOL PROBLEM INTERVALS GUESS OUT

Each script reads the model from ocp's parser, which needs no numerical library, before its clock
starts. GUESS holds a simulated path, from which yapss and Opti take their scales and first guess,
as a careful user would by hand. The policy goes to OUT as JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import numpy.ma

sys.path.insert(0, str(Path(__file__).parent.parent))
from ocp.model.language.expression import ARITHMETIC, Evaluator
from ocp.model.loading import load


def rates(problem, x, u):
    """The dynamics and the running objective, in any tool's symbols."""
    values = {
        **problem.parameters,
        **dict(zip([*problem.states, *problem.controls], [*x, *u], strict=True)),
    }
    lower = Evaluator(ARITHMETIC, values.__getitem__, float)
    for name, formula in problem.model.definitions.items():
        values[name] = lower(formula.node)
    return [lower(f.node) for f in problem.model.dynamics.values()], lower(
        problem.model.objective.running.node
    )


def gekko(library, problem, intervals, guess):
    m = library.GEKKO(remote=False)
    m.time = np.linspace(problem.start, problem.end.guess, intervals + 1)
    x = [m.Var(initial.guess) for initial in problem.initial.values()]
    u = [
        m.MV((c.low + c.high) / 2, c.low, c.high, fixed_initial=False)
        for c in problem.limits.values()
    ]
    for control in u:
        control.STATUS = 1
        control.DCOST = 0
    f, running = rates(problem, x, u)
    m.Equations([state.dt() == rate for state, rate in zip(x, f, strict=True)])
    total = m.Var(0)
    m.Equation(total.dt() == running)
    m.Minimize(total * m.Param(1.0 * (m.time == m.time[-1])))
    m.options.IMODE = 6
    m.options.NODES = 3
    m.options.MV_TYPE = 1
    m.options.MAX_ITER = 1000
    try:
        m.solve(disp=False)
    finally:
        m.cleanup()
    return m.time, np.transpose([control.value for control in u])


def yapss(library, problem, intervals, guess):
    x0 = guess["x"][0]
    sizes = np.abs(guess["x"]).max(axis=0)
    ocp = library.Problem(name="peer", nx=[len(x0)], nu=[len(problem.controls)], nq=[1])

    def continuous(arg):
        phase = arg.phase[0]
        phase.dynamics[:], running = rates(problem, phase.state, phase.control)
        phase.integrand[:] = [running]

    def objective(arg):
        arg.objective = arg.phase[0].integral[0]

    ocp.functions.continuous = continuous
    ocp.functions.objective = objective
    bounds = ocp.bounds.phase[0]
    first = ocp.guess.phase[0]
    scale = ocp.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = problem.start
    bounds.final_time.lower = bounds.final_time.upper = problem.end.guess
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = x0
    bounds.state.lower[:] = -1e-3 * sizes
    bounds.control.lower[:] = [c.low for c in problem.limits.values()]
    bounds.control.upper[:] = [c.high for c in problem.limits.values()]
    first.time = guess["t"]
    first.state = guess["x"].T
    first.control = guess["u"].T
    first.integral = [guess["objective"]]
    scale.state = scale.dynamics = sizes
    scale.time = problem.end.guess - problem.start
    scale.integral = [abs(guess["objective"])]
    ocp.scale.objective = float(abs(guess["objective"])) / 1e3
    ocp.mesh.phase[0].collocation_points = [3] * intervals
    ocp.mesh.phase[0].fraction = [1 / intervals] * intervals
    ocp.spectral_method = "lgr"
    ocp.derivatives.method = "auto"
    ocp.derivatives.order = "second"
    ocp.ipopt_options.print_level = 0
    ocp.ipopt_options.sb = "yes"
    ocp.ipopt_options.mu_strategy = "adaptive"
    solution = ocp.solve()
    if solution.nlp_info.ipopt_status not in (0, 1):
        raise RuntimeError(f"IPOPT's status is {solution.nlp_info.ipopt_status}")
    u = solution.phase[0].control.T
    return np.append(solution.phase[0].time_c, problem.end.guess), np.vstack([u, u[-1]])


def opti(ca, problem, intervals, guess):
    sizes = np.abs(guess["x"]).max(axis=0)
    nx = len(problem.states)
    nu = len(problem.controls)
    z = ca.SX.sym("z", nx)
    v = ca.SX.sym("v", nu)
    f, running = rates(problem, ca.vertsplit(z * sizes), ca.vertsplit(v))
    model = ca.Function("model", [z, v], [ca.vertcat(*f) / sizes, running], {"cse": True})
    points = ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    edges = (
        problem.start
        + (problem.end.guess - problem.start) * np.linspace(0, 1, intervals + 1) ** 1.5
    )
    h = np.diff(edges)
    t = (edges[:-1, None] + h[:, None] * points).ravel()
    nlp = ca.Opti()
    x = nlp.variable(nx, 3 * intervals + 1)
    u = nlp.variable(nu, 3 * intervals)
    f, running = model.map(3 * intervals)(x[:, 1:], u)
    derivative = np.zeros((3 * intervals + 1, 3 * intervals))
    for k in range(intervals):
        derivative[3 * k : 3 * k + 4, 3 * k : 3 * k + 3] = slopes
    nlp.subject_to(x @ ca.sparsify(ca.DM(derivative)) == f @ ca.diag(np.repeat(h, 3)))
    nlp.subject_to(x[:, 0] == guess["x"][0] / sizes)
    nlp.subject_to(ca.vec(x) >= -1e-3)
    for j, control in enumerate(problem.limits.values()):
        nlp.subject_to(nlp.bounded(control.low, u[j, :], control.high))
    nlp.minimize(running @ np.outer(h, weights).ravel() * 1e3 / abs(guess["objective"]))
    times = np.append(problem.start, t)
    nlp.set_initial(
        x, np.array([np.interp(times, guess["t"], column) for column in (guess["x"] / sizes).T])
    )
    nlp.set_initial(u, np.tile(guess["u"][:1].T, 3 * intervals))
    ipopt = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 1000}
    nlp.solver("ipopt", {"expand": True, "detect_simple_bounds": True, "print_time": False}, ipopt)
    found = np.reshape(nlp.solve().value(u), (nu, -1)).T
    return times, np.vstack([found[0], found])


if __name__ == "__main__":
    tool, file, intervals, guess_file, out = sys.argv[1:]
    library = __import__("casadi" if tool == "opti" else tool)
    if tool == "opti":
        library.load_nlpsol("ipopt")
    problem = load(file)
    guess = {
        key: np.array(value) for key, value in json.loads(Path(guess_file).read_text()).items()
    }
    began = time.perf_counter()
    t, u = globals()[tool](library, problem, int(intervals), guess)
    seconds = time.perf_counter() - began
    Path(out).write_text(json.dumps({"seconds": seconds, "t": t.tolist(), "u": u.tolist()}))
