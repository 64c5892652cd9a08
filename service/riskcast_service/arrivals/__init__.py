"""What the models that use a dataset will make of each upload."""
