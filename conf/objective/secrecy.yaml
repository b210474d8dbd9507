# The weighted sum of what each user gets beyond the best eavesdropper. Needs solver=joint, and an eavesdropper.
_target_: fimtorch.Secrecy
