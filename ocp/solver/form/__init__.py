"""The one form of problem that the methods solve (`Ocp`), and of their answers (`Extremal`)."""
