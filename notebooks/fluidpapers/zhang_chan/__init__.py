"""The experiments, tables, figures and findings of the notebook on Zhang and Chan."""

from fluidpapers.zhang_chan import experiments, figures, findings, own_data, tables
from fluidpapers.zhang_chan.experiments import check_model
from fluidpapers.zhang_chan.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
