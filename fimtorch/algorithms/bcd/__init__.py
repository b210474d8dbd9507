"""The paper's block coordinate descent, with one file for each block of variables.

    method.py   Algorithm 3: the outer loop
    wmmse.py    Its lines 3 and 4: the decoders u and the weights v; and the cost that lines 6 and 7 minimise
    beams.py    Its line 5: the beamformers W
    phases.py   Its line 6, which is Algorithm 1: the phases theta
    shape.py    Its line 7, which is Algorithm 2: the shape d
    armijo.py   The line search and the stop rule of Algorithms 1 and 2

Numbers in parentheses are the paper's equations. docs/model.md lists the errata.
"""
