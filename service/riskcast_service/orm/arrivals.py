"""What the models made of each upload."""
