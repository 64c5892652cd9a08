"""What a program written against Riskcast can depend on, as {section: {owner: {member: {trait: value}}}}.

This runs against the release that it records too, so it imports only what every release has.
"""

import ast
import inspect
import re
from dataclasses import MISSING, fields, is_dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import get_args, get_type_hints

import typer
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel

import riskcast
import riskcast_service
import riskcast_workers
from riskcast import examples, figures
from riskcast_service.app import describe_app
from riskcast_service.cli.app import app as command_line
from riskcast_service.settings import Settings

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def surface():
    document = describe_app().openapi()
    public = {
        f"{each.__name__}.{name}": getattr(each, name)
        for each in (riskcast, examples, figures)
        for name in each.__all__
    }
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    methods = {f"{name}.{method}": call for name, cls in classes.items() for method, call in _methods(cls)}
    return {
        "parameters": {name: _parameters(call) for name, call in (public | methods).items()},
        "bases": {
            name: {each.__name__: {} for each in cls.__mro__[1:]}
            for name, cls in classes.items()
            if issubclass(cls, Exception)
        },
        "attributes": {path: found for name, cls in classes.items() for path, found in _attributes(name, cls, True)},
        "commands": dict(_commands("riskcast", typer.main.get_command(command_line))),
        "scripts": {name: {} for name, tree in sources().items() if name.startswith("riskcast.") and _is_script(tree)},
        "settings": {Settings.model_config["env_prefix"]: _model_fields(Settings)},
        "routes": dict(_routes(document)),
        "pages": {route: {} for route in _pages()},
        "schemas": {name: _schema(each) for name, each in document["components"]["schemas"].items()},
    }


# Parts of a spec that may now be left out. An answer only echoes them, so a released program's spec still has them.
_ECHOED = {("Data", "subject", "required"), ("Data", "status", "required"), ("Cause", "codes", "required")}
# No answer has this schema.
_ONLY_SENT = {("ScoreRequest", "subjects", "required")}


def breaks(released, current):
    """Each way in which `current` could fail a program written against `released`."""
    for section, owners in released.items():
        for owner, members in owners.items():
            if (now := current[section].get(owner)) is None:
                yield f"{section}: {owner} is gone"
                continue
            for member in members.keys() - now.keys():
                yield f"{section}: {owner} has lost {member}"
            for member, traits in now.items():
                if traits.get("required") and not members.get(member, {}).get("required"):
                    yield f"{section}: {owner} now requires {member}"
                for trait, value in members.get(member, {}).items():
                    if not _holds(section, trait, value, traits) and (owner, member, trait) not in _ECHOED | _ONLY_SENT:
                        yield f"{section}: the {trait} of {member} in {owner} was {value}, and is {traits.get(trait)}"


def _holds(section, trait, value, traits):
    if trait == "required":
        # An input may gain a default, but a schema may be an answer's, whose readers count on its fields.
        return section != "schemas" or trait in traits
    if isinstance(value, list):
        return set(value) <= set(traits.get(trait, ()))
    return traits.get(trait, MISSING) == value


@cache
def sources():
    """The syntax tree of each module."""
    roots = [Path(each.__file__).parent for each in (riskcast, riskcast_service, riskcast_workers)]
    return {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
        for root in roots
        for path in sorted(root.rglob("*.py"))
    }


def _is_script(tree):
    return any(isinstance(each, ast.If) and ast.unparse(each.test) == "__name__ == '__main__'" for each in tree.body)


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("riskcast")


def _methods(cls):
    return [
        (name, each) for name, each in inspect.getmembers(cls, inspect.isroutine) if name[0] != "_" and _is_ours(each)
    ]


def _default(value, required):
    if required:
        return {"required": True}
    if isinstance(value, BaseModel):
        return {"default": value.model_dump_json(exclude_defaults=True)}
    return {"default": "a function" if callable(value) else str(value) if isinstance(value, Path) else repr(value)}


def _model_fields(cls):
    return {
        name: {} if each.default_factory else _default(each.default, each.is_required())
        for name, each in cls.model_fields.items()
    }


def _parameters(call):
    if inspect.isclass(call) and issubclass(call, BaseModel):
        return _model_fields(call)
    found = {}
    for position, each in enumerate(inspect.signature(call).parameters.values()):
        if each.name != "self" and each.name[0] != "_":
            found[each.name] = {"kind": each.kind.name, **_default(each.default, each.default is each.empty)}
            if each.kind in _POSITIONAL:
                found[each.name]["position"] = position
    return found


def _classes_in(annotation):
    if inspect.isclass(annotation) and _is_ours(annotation):
        yield annotation
    for each in get_args(annotation):
        yield from _classes_in(each)


def _attributes(path, cls, public):
    """By the path that leads to them, since the class of a nested result has no public name."""
    types = {}
    if issubclass(cls, BaseModel):
        types = {name: each.annotation for name, each in cls.model_fields.items()}
    elif is_dataclass(cls):
        types = {each.name: get_type_hints(cls)[each.name] for each in fields(cls)}
    for name, each in (
        inspect.getmembers(cls, lambda each: isinstance(each, property | cached_property)) if public else ()
    ):
        if _is_ours(getter := each.fget if isinstance(each, property) else each.func):
            types[name] = get_type_hints(getter)["return"]
    types = {name: annotation for name, annotation in types.items() if name[0] != "_"}
    yield path, {name: {} for name in types}
    for name, annotation in types.items():
        for nested in _classes_in(annotation):
            if nested.__name__ not in riskcast.__all__ or nested is not getattr(riskcast, nested.__name__):
                yield from _attributes(f"{path}.{name}", nested, False)


def _commands(name, command):
    found = {}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        traits = _default(each.default, each.required)
        if choices := each.type_descriptor.choices:
            traits["choices"] = sorted(map(str, choices))
        flags = [f"argument {arguments.index(each) + 1}"] if each in arguments else [*each.opts, *each.secondary_opts]
        found |= dict.fromkeys(flags, traits)
    yield name, found
    for word, each in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", each)


def _types(schema):
    """All that a JSON schema allows, as a list that a later release may lengthen."""
    if "$ref" in schema:
        return [schema["$ref"].rsplit("/", 1)[1]]
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return sorted({name for each in choices for name in _types(each)})
    if "enum" in schema or "const" in schema:
        return sorted(map(repr, schema.get("enum") or [schema["const"]]))
    if "items" in schema:
        return [f"array of {each}" for each in _types(schema["items"])]
    return [schema.get("type", "anything")]


def _field(schema, required):
    traits = {"types": _types(schema)}
    if required or "default" in schema:
        traits |= _default(schema.get("default"), required)
    return traits


def _schema(schema):
    return {name: _field(each, name in schema.get("required", ())) for name, each in schema["properties"].items()}


def _routes(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            found = {"operation": {"id": operation["operationId"], "tags": operation.get("tags", [])}}
            for each in operation.get("parameters", ()):
                found[f"{each['in']} {each['name']}"] = _field(each["schema"], each.get("required"))
            bodies = {"body": operation["requestBody"]} if "requestBody" in operation else {}
            for name, body in (bodies | operation["responses"]).items():
                content = body.get("content", {}).items()
                found[name] = {
                    "types": [f"{kind} {each}" for kind, own in content for each in _types(own.get("schema", {}))]
                }
                if body.get("required"):
                    found[name]["required"] = True
            yield f"{method.upper()} {path}", found


def _pages():
    """The routes that OpenAPI leaves out, such as the console's."""
    for route in iter_route_contexts(describe_app().routes):
        if not getattr(route, "include_in_schema", False):
            for method in sorted(getattr(route, "methods", None) or ["GET"]):
                yield f"{method} {re.sub(r'{.*?}', '{}', route.path)}"
