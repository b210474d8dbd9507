"""A new objective under a new constraint, solved and drawn: python examples/own_problem.py"""

import fimtorch


class Leakage(fimtorch.Objective):
    label, unit = "Sum rate less the leak", "bit/s/Hz"

    def of(self, x):
        return x.wsr - x.heard[:, x.eavesdroppers][:, :, x.users].sum(2).log1p().sum(1)


class Sag(fimtorch.Constraint):
    def slack(self, x):
        return 0.04 - x.d.square().mean(1, keepdim=True)


problem = {"objective._target_": Leakage, "constraints._target_": Sag, "scenario.role": [[0, 0], [0, 2]]}
study = {
    "sweep": {"key": "scenario.power_dbm", "values": [10, 20, 30]},
    "set": problem,
    "curves": ["fim", "ris"],
}
fimtorch.run_study(study, "solver=joint", "drops=64", out="outputs/own_problem")
