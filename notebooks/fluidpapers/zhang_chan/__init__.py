"""Beside the notebook on Zhang and Chan: its experiments, tables, figures and findings."""

from fluidpapers.zhang_chan import experiments, figures, findings, own_data, tables
from fluidpapers.zhang_chan.experiments import check_model
from fluidpapers.zhang_chan.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
