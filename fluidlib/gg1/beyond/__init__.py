"""Ours: what the paper leaves open (`ranging`), and a faster twin of LP-IPA (`streaming`)."""
