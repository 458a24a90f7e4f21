"""Whether a model's states can be read as numbers of individuals."""

from __future__ import annotations

from ocp.model.problem import Problem


def counted_states(problem: Problem) -> list[str]:
    """Those that some flow touches."""
    ends = {end for flow in problem.model.flows for end in (flow.source, flow.target)}
    return [name for name in problem.states if name in ends]


def is_in_shares(problem: Problem) -> bool:
    """No count starts above 1, several start above 0, and some are not whole."""
    initial = [problem.initial[name].guess for name in counted_states(problem)]
    present = [value for value in initial if value > 0]
    return len(present) > 1 and max(present) <= 1 and min(present) < 1


def require_individuals(problem: Problem, option: str) -> None:
    """Raises unless the flows can be run as events among whole individuals."""
    model = problem.model
    model.refuse(option, model.nonordinary, "leave the option out, to run the equations themselves")
    if not model.flows:
        raise model.root["flows"].error(
            f"{option} needs to know what the events are, and this file has no [flows]",
            'write each term of [dynamics] that moves people as a flow: "S -> I" = "beta*S*I/N", '
            '"I ->" = "gamma*I"',
        )
    if is_in_shares(problem):
        raise model.root["states"].error(
            f"{option} counts whole individuals, and these states are shares",
            "multiply them by the population N, and write infections as beta*S*I/N",
        )
