"""The experiments, tables, figures and findings of the notebook on Fu and Xie."""

from fluidpapers.fu_xie import experiments, figures, findings, own_data, tables
from fluidpapers.fu_xie.experiments import check_model
from fluidpapers.fu_xie.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
