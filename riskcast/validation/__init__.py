"""How well a spec or a model does on data that it has not seen."""
