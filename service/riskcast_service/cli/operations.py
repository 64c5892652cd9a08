"""Commands for a deployment. Those of the workers are named and not imported: imports run the other way."""

from pkgutil import resolve_name
from typing import Annotated, Literal

import typer

app = typer.Typer()


@app.command()
def worker(
    concurrency: Annotated[int, typer.Option(min=1, max=256, help="Jobs at once; they share the cores.")] = 1,
) -> None:
    """Run jobs on Celery. Needs RISKCAST_BROKER_URL."""
    resolve_name("riskcast_workers.on_celery:run_worker")(concurrency)


@app.command()
def scheduler() -> None:
    """Queue scheduled refits, on Celery beat. Needs RISKCAST_BROKER_URL."""
    resolve_name("riskcast_workers.on_celery:run_scheduler")()


@app.command()
def migrate() -> None:
    """Bring the database up to this version."""
    from riskcast_service.database import prepare
    from riskcast_service.settings import read_settings

    prepare(read_settings())
    print("The database is up to date.")


@app.command()
def health(role: Literal["worker", "scheduler"]) -> None:
    """Exit with 0 if a worker, or a scheduler, is alive on this host."""
    from riskcast import RiskcastError
    from riskcast_service.database import prepared
    from riskcast_service.jobs import presence
    from riskcast_service.settings import read_settings

    with prepared(read_settings(), migrating=False) as session:
        if not presence.counts(session, on_this_host=True)[role]:
            raise RiskcastError("not_alive", f"No {role} on this host has been heard from. Run `riskcast {role}`.")
    print(f"The {role} is alive.")


@app.command()
def openapi() -> None:
    """Print the API's OpenAPI document."""
    import json

    from riskcast_service.app import describe_app

    print(json.dumps(describe_app().openapi(), indent=1))
