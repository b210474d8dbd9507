"""Runs, solved in pieces that are saved, resumed and dealt out to a cluster."""
