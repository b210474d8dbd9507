"""Train a learned solver. `python train.py --help` lists the settings."""

from fimtorch.cli.train import main

if __name__ == "__main__":
    main()
