"""The public solvers. `plan` turns a call into `stages`, and `engines` says where each of them runs."""
