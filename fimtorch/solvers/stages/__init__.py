"""Stages. Each takes a task, whose `start` is the design so far, and returns a `RankedSolution`."""
