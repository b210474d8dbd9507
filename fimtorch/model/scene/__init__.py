"""Scenes: problems that a user states as named apertures and links. docs/scenes.md explains them."""
