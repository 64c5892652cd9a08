"""How live snapshots have done."""
