"""The program's entry. It loads next to nothing before it can catch Ctrl-C."""

import sys
from collections.abc import Sequence

from ocp.runtime import interrupts

COMMANDS = {
    "new": "write a commented starter file, or a bundled problem",
    "solve": "find the best policy by two methods, and rank the strategies",
    "frontier": "the most health for each cost; the best policy for a price, budget or target",
    "simulate": "run the model with no control, or under a given policy",
    "check": "validate a problem file, and print the model as it was understood",
    "icer": "rank the strategies in your own table of costs and effects",
    "r0": "the basic reproduction number, its parts and its elasticities",
    "equilibria": "disease-free and endemic equilibria, and their stability",
    "bifurcation": "branches of equilibria against an input, with folds and Hopf points",
    "sensitivity": "which inputs matter most, by Latin hypercube and PRCC",
    "scan": "R0, the objective or an expression over a grid of inputs",
    "fit": "estimate parameters from data, and write the fitted problem file",
    "replan": "fit the data so far, and plan the rest again",
    "explain": "the Hamiltonian, adjoint equations and control laws, as text or LaTeX",
    "compare": "every installed back end and the sweep, side by side",
    "uncertainty": "run each strategy's policy under sampled inputs",
    "report": "one HTML page with the recommendation and its evidence",
    "import": "turn an SBML model into a problem file",
    "schema": "print the JSON Schema of the problem file, for editors",
}


def main(argv: Sequence[str] | None = None) -> int:
    """0 for a checked result, 1 for none, 2 for bad input, 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with interrupts.undisguised():
            from ocp.cli.running import run

        return run(words, COMMANDS)
    except KeyboardInterrupt:
        print("failed: interrupted", file=sys.stderr)
        if "--json" in words:
            print('{\n  "status": "failed",\n  "message": "interrupted"\n}')
        return 130
