"""What the paper's model leaves out: mutual coupling and spherical waves. docs/physics.md has the formulas.

Lengths are in wavelengths of the carrier, and time runs as exp(+jωt). Beam squint is the argument
`frequency` that these modules and `steering` take.
"""
