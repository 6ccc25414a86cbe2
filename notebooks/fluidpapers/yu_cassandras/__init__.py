"""Experiments, tables, figures and findings for the notebook on Yu and Cassandras."""

from fluidpapers.yu_cassandras import experiments, figures, findings, own_data, tables
from fluidpapers.yu_cassandras.experiments import check_model
from fluidpapers.yu_cassandras.own_data import read_data

__all__ = ["check_model", "experiments", "figures", "findings", "own_data", "read_data", "tables"]
