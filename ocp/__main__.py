"""python -m ocp COMMAND"""

from ocp.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
