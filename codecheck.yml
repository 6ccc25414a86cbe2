---
# `make record` recreates the files in the manifest below. To leave them unchanged, run `make`, which
# writes new copies into build/, and then `make check`, which compares the results.
# No CODECHECK has been performed yet, so there is no codechecker or report.
# CITATION.cff lists the papers.
# Version 2.0 of the specification also asks for an ORCID of each author, which is not on record.
version: https://codecheck.org.uk/spec/config/1.0/
paper:
  title: >-
    fluidlib: a reproducible companion to five papers on perturbation analysis and rare-event
    simulation
  authors:
    - name: The fluidlib developers
  reference: Unpublished; README.md and the notebooks of this repository
manifest:
  - file: data/results/scorecard.csv
    comment: Each number that the papers print, compared with our result and with the exact value
  - file: data/results/zhang_chan_lp_ipa/claims.csv
    comment: Zhang and Chan, a check of each claim (the paper has no numerical results)
  - file: data/results/fu_xie_transfer_line/table_1.csv
    comment: Fu and Xie, Table 1
  - file: data/results/fu_xie_transfer_line/table_2.csv
    comment: Fu and Xie, Table 2
  - file: figures/fu_xie_transfer_line/figure_1.png
    comment: Fu and Xie, Figure 1
  - file: figures/fu_xie_transfer_line/figure_2.png
    comment: Fu and Xie, Figure 2
  - file: figures/fu_xie_transfer_line/figure_3.png
    comment: Fu and Xie, Figure 3
  - file: figures/fu_xie_transfer_line/figure_4.png
    comment: Fu and Xie, Figure 4
  - file: figures/fu_xie_transfer_line/figure_5.png
    comment: Fu and Xie, Figure 5
  - file: figures/fu_xie_transfer_line/figure_6.png
    comment: Fu and Xie, Figure 6
  - file: figures/fu_xie_transfer_line/figure_7.png
    comment: Fu and Xie, Figure 7
  - file: data/results/kroese_nicola_overflow/table_1.csv
    comment: Kroese and Nicola, Table 1
  - file: data/results/kroese_nicola_overflow/table_2.csv
    comment: Kroese and Nicola, Table 2
  - file: data/results/kroese_nicola_overflow/table_3.csv
    comment: Kroese and Nicola, Table 3
  - file: figures/kroese_nicola_overflow/figure_1.png
    comment: Kroese and Nicola, Figure 1
  - file: figures/kroese_nicola_overflow/figure_2.png
    comment: Kroese and Nicola, Figure 2
  - file: figures/kroese_nicola_overflow/figure_3.png
    comment: Kroese and Nicola, Figure 3
  - file: figures/fu_hu_shi_replacement/figure_1.png
    comment: Fu, Hu and Shi, Figure 1
  - file: figures/fu_hu_shi_replacement/figure_2.png
    comment: Fu, Hu and Shi, Figure 2
  - file: figures/fu_hu_shi_replacement/figure_3.png
    comment: Fu, Hu and Shi, Figure 3
  - file: figures/yu_cassandras_hedging/figure_1.png
    comment: Yu and Cassandras, Figure 1
  - file: figures/yu_cassandras_hedging/figure_2.png
    comment: Yu and Cassandras, Figure 2
  - file: figures/yu_cassandras_hedging/figure_3.png
    comment: Yu and Cassandras, Figure 3
  - file: figures/yu_cassandras_hedging/figure_4.png
    comment: Yu and Cassandras, Figure 4
  - file: figures/yu_cassandras_hedging/figure_5.png
    comment: Yu and Cassandras, Figure 5
  - file: figures/yu_cassandras_hedging/figure_6.png
    comment: Yu and Cassandras, Figure 6
