"""The arrays of elements that every problem consists of: stations, surfaces and users.

An `aperture` may have a `movement` and a `response`. A `layout` lists a problem's apertures, and says where
each one's variables lie in the arrays (W, theta, d).
"""

from fimtorch.model.apertures import active, connected, normal, plane, star  # each registers its name

__all__ = ["active", "connected", "normal", "plane", "star"]
