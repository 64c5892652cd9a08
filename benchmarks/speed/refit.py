"""A whole refit job on a running service, beside the fit alone, and with a credit cycle."""

from collections.abc import Iterator
from functools import partial

from benchmarks.speed.book import as_subjects, histories, standard_book, standard_model, standard_panel, standard_spec
from benchmarks.speed.by_hand import check_answer
from benchmarks.speed.harness import Ratio, Row, compared, interleave, seconds, timed
from benchmarks.speed.service import as_parquet, riskcast_service
from riskcast.methods.forward.fit import fit_forward


def measure(scale: float) -> Iterator[Row]:
    book, spec = standard_book(scale), standard_spec()
    panel = standard_panel(book)
    subjects = as_subjects(histories(book, 20, 12))
    expected = standard_model(book).score(subjects)
    with riskcast_service() as service:
        service.upload("book", as_parquet(book))
        service.upload("text", book.write_csv().encode())
        service.define("plain", spec)
        service.define("shocked", standard_spec(shock="auto"))
        service.define("text", spec | {"dataset": "text"})
        service.define("guarded", spec, rule="guarded")
        names = ("plain", "shocked", "text", "guarded")
        for name in names:
            service.refit(name)
            check_answer(service.ok("POST", f"/models/{name}/score", json={"subjects": subjects}), expected)
        if service.ok("POST", "/models/shocked/portfolio", json={"subjects": subjects})["shock"] != "calibrated":
            raise SystemExit("The job has no credit cycle.")
        # A second guarded refit measures the live snapshot's discrimination, which later ones find stored.
        service.refit("guarded")
        jobs = (partial(service.refit, name) for name in names)
        fit, plain, shocked, text, guarded = interleave(timed(lambda: fit_forward(panel)), *jobs, rounds=3)

    costs = {
        f"a refit job, for each million rows{how}": seconds(times * 1e6 / book.height)
        for how, times in (("", plain), (", with the cycle", shocked))
    }
    whole, bare = "a whole refit job, stored Parquet to snapshot, without a credit cycle", "the refit without it"
    yield compared(whole, "our own fit alone, from a prepared panel", plain, fit, Ratio.COST, costs)
    yield compared("the same with a credit cycle", bare, shocked, plain, Ratio.COST)
    yield compared("the same with the checks before promotion", "the refit without them", guarded, plain, Ratio.COST)
    yield compared("the same from a stored CSV", "from Parquet", text, plain, Ratio.COST)
