"""Commands for a deployment. The workers' entry points are resolved by name, since the service cannot import them."""

from pkgutil import resolve_name
from typing import Annotated, Literal

import typer

app = typer.Typer()


@app.command()
def worker(
    concurrency: Annotated[int, typer.Option(min=1, max=256, help="Jobs at once; they share the cores.")] = 1,
) -> None:
    """Run jobs on Celery. Needs RISKCAST_BROKER_URL."""
    resolve_name("riskcast_workers.celery_app:run_worker")(concurrency)


@app.command()
def scheduler() -> None:
    """Queue scheduled refits, on Celery beat. Needs RISKCAST_BROKER_URL."""
    resolve_name("riskcast_workers.celery_app:run_scheduler")()


@app.command()
def migrate() -> None:
    """Bring the database up to this version."""
    from riskcast_service.database import migrate_database
    from riskcast_service.settings import read_settings

    migrate_database(read_settings())
    print("The database is up to date.")


@app.command()
def health(role: Literal["worker", "scheduler"]) -> None:
    """Exit with 0 if a worker, or a scheduler, is alive on this host."""
    from riskcast import RiskcastError
    from riskcast_service.database import command_session
    from riskcast_service.jobs import presence
    from riskcast_service.settings import read_settings

    with command_session(read_settings(), migrating=False) as session:
        if not presence.count_alive(session, on_this_host=True)[role]:
            raise RiskcastError("not_alive", f"No {role} on this host has been heard from. Run `riskcast {role}`.")
    print(f"The {role} is alive.")


@app.command()
def openapi() -> None:
    """Print the API's OpenAPI document."""
    import json

    from riskcast_service.app import describe_app

    print(json.dumps(describe_app().openapi(), indent=1))
