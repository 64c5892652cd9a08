"""The statistical methods, behind the one interface that the rest of the library uses."""
