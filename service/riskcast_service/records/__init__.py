"""Decision records: the inputs and the answer of each score, for the models that keep them."""
