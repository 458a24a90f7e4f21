"""python -m ocp.solve FILE"""

import sys

from ocp.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(["solve", *sys.argv[1:]]))
