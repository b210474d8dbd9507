"""The paper's block coordinate descent: one file per block."""
