"""Alembic's scripts. The wheel ships them in this package; a checkout keeps them in its top-level `migrations`."""

from pathlib import Path

_HERE = Path(__file__).parent
SCRIPTS = _HERE if (_HERE / "env.py").exists() else _HERE.parents[2] / "migrations"
