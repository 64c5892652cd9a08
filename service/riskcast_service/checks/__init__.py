"""Spec suggestions and dry runs, which come before a model is saved."""
