"""The stored form of a model: a zip archive of `model.json` and NumPy arrays. Nothing is pickled."""

import io
import json
import zipfile
from importlib.metadata import version

import numpy as np
from pydantic import BaseModel

from riskcast.errors import InputError, Notice
from riskcast.forward.basis import Basis
from riskcast.forward.predictor import Block, ForwardPredictor
from riskcast.panel.cohort import Recipe
from riskcast.panel.summary import DataSummary
from riskcast.spec import Spec

FORMAT_VERSION = 1
PACKAGE_VERSION = version("riskcast")
_ARRAYS = ("mean", "whitener", "parameters", "covariance")


class _Document(BaseModel):
    """Every field here, and in the classes that it names, is part of the stored format."""

    format_version: int
    package_version: str
    spec: Spec
    data: DataSummary
    warnings: tuple[Notice, ...]
    recipe: Recipe
    blocks: tuple[Block, ...]


def pack(data: DataSummary, warnings: tuple[Notice, ...], recipe: Recipe, predictor: ForwardPredictor) -> bytes:
    document = _Document(
        format_version=FORMAT_VERSION,
        package_version=PACKAGE_VERSION,
        spec=predictor.spec,
        data=data,
        warnings=warnings,
        recipe=recipe,
        blocks=predictor.blocks,
    )
    arrays = (predictor.basis.mean, predictor.basis.whitener, predictor.parameters, predictor.covariance)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), document.model_dump_json(indent=1))
        for name, array in zip(_ARRAYS, arrays, strict=True):
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(content: bytes) -> tuple[DataSummary, tuple[Notice, ...], Recipe, ForwardPredictor]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            text = archive.read("model.json")
            _check_version(json.loads(text)["format_version"])
            document = _Document.model_validate_json(text)
            arrays = [np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False) for name in _ARRAYS]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, NotImplementedError) as error:
        detail = "This is not a Riskcast model, or it is damaged. Use a file written by `riskcast fit` or `save`."
        raise InputError("unreadable_model", detail) from error
    mean, whitener, parameters, covariance = arrays
    predictor = ForwardPredictor(
        spec=document.spec,
        basis=Basis(mean, whitener),
        blocks=document.blocks,
        parameters=parameters,
        covariance=covariance,
    )
    return document.data, document.warnings, document.recipe, predictor


def _check_version(found: int) -> None:
    if found > FORMAT_VERSION:
        detail = f"The model is in format {found}, and this Riskcast reads up to {FORMAT_VERSION}. Upgrade Riskcast."
        raise InputError("unreadable_model", detail)
