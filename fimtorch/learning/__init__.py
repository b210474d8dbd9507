"""Networks built from the solvers' steps, their losses, labels and training.

Only `data`, `module` and `training` import Lightning, which takes seconds; solving never does.
"""
