"""The `joint` solver. docs/joint.md explains the method."""
