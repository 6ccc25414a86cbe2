"""Beside the notebook on Yu and Cassandras: its experiments, tables, figures and findings."""

from fluidpapers.yu_cassandras import experiments, figures, findings, own_data, tables
from fluidpapers.yu_cassandras.experiments import check_model
from fluidpapers.yu_cassandras.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
