"""Solve drops, or run a study. `python solve.py --help` lists the settings."""

from fimtorch.cli.solve import main

if __name__ == "__main__":
    main()
