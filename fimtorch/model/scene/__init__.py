"""Scenes: stations, surfaces and users, and the links between them. docs/scenes.md explains them.

An `aperture` may have a `movement` and a `response`. A `layout` packs those of all apertures into the
arrays (W, theta, d) of any other problem, and `routes` adds up every way from a station to a user.
"""

from fimtorch.model.scene import active, connected, normal, plane, star  # each registers its name

__all__ = ["active", "connected", "normal", "plane", "star"]
