"""The experiments, tables, figures and findings of the notebook on Kroese and Nicola."""

from fluidpapers.kroese_nicola import experiments, figures, findings, tables
from fluidpapers.kroese_nicola.experiments import check_model

__all__ = ["check_model", "experiments", "figures", "findings", "tables"]
