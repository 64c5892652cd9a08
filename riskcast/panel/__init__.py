"""From histories to terms on a grid of periods. Fitting and scoring share everything but the choice of landmarks."""
