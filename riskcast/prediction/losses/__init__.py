"""Expected credit loss: exposures, stages, overlays and totals."""
