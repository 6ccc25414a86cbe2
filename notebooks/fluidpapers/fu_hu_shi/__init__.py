"""Experiments, tables, figures and findings for the notebook on Fu, Hu and Shi."""

from fluidpapers.fu_hu_shi import experiments, figures, findings, own_data, tables
from fluidpapers.fu_hu_shi.experiments import check_model
from fluidpapers.fu_hu_shi.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
