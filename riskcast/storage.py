"""The stored form of a model: a zip archive of JSON and NumPy arrays. Nothing is pickled."""

import io
import json
import zipfile
from importlib.metadata import version

import numpy as np
from pydantic import BaseModel

from riskcast.data.bins import DriftReference
from riskcast.data.summary import DataSummary
from riskcast.errors import InputError, Notice
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.registry import METHODS
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.stored_shock import CommonShock
from riskcast.spec import Spec
from riskcast.terms.pipeline import TermPipeline

FORMAT_VERSION = 2
PACKAGE_VERSION = version("riskcast")


class _Document(BaseModel):
    """Every field here, in the classes that it names, and in what a method stores, is part of the stored format."""

    format_version: int
    package_version: str
    spec: Spec
    data: DataSummary
    warnings: tuple[Notice, ...]
    recipe: TermPipeline
    """Under the name that format 1 gave it."""
    shock: CommonShock | None = None
    reference: DriftReference | None = None
    cycle: CreditCycle | None = None
    """From format 2, which has it in place of `shock`."""


def pack(model: FittedModel) -> bytes:
    fitted = model.fitted
    document = _Document(
        format_version=FORMAT_VERSION,
        package_version=PACKAGE_VERSION,
        spec=model.spec,
        data=model.data,
        warnings=model.warnings,
        recipe=fitted.pipeline,
        shock=model.shock,
        reference=model.reference,
        cycle=model.cycle,
    )
    method_document, arrays = fitted.stored()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), document.model_dump_json(indent=1))
        archive.writestr(zipfile.ZipInfo("method.json"), method_document.model_dump_json(indent=1))
        for name, array in zip(fitted.ARRAYS, arrays, strict=True):
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(content: bytes) -> FittedModel:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            text = archive.read("model.json")
            _check_version(json.loads(text)["format_version"])
            document = _Document.model_validate_json(text)
            method = METHODS[document.spec.method]
            arrays = {
                name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False) for name in method.ARRAYS
            }
            fitted = method.restore(document.spec, document.recipe, archive.read("method.json"), arrays, document.cycle)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, NotImplementedError) as error:
        detail = "This is not a Riskcast model, or it is damaged. Use a file written by `riskcast fit` or `save`."
        raise InputError("unreadable_model", detail) from error
    return FittedModel(document.spec, document.data, document.warnings, fitted, document.shock, document.reference)


def _check_version(found: int) -> None:
    if found > FORMAT_VERSION:
        detail = f"The model is in format {found}, and this Riskcast reads up to {FORMAT_VERSION}. Upgrade Riskcast."
        raise InputError("unreadable_model", detail)
