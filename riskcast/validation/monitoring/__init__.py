"""A fitted model's forecasts on later data, beside what happened, and the alerts that follow from them."""
