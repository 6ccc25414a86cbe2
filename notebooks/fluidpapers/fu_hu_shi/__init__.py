"""Beside the notebook on Fu, Hu and Shi: its experiments, tables, figures and findings."""

from fluidpapers.fu_hu_shi import experiments, figures, findings, own_data, tables
from fluidpapers.fu_hu_shi.experiments import check_model
from fluidpapers.fu_hu_shi.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
