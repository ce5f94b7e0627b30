"""Everything that a program can be written against, as plain data."""

import dataclasses
import inspect

import msgspec
import typer

import beamlock
from beamlock_tools.cli import build_app


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = getattr(kind, "__dataclass_fields__", getattr(kind, "__struct_fields__", ()))
    return sorted({*fields, *(name for name in dir(kind) if not name.startswith("_"))})


def signatures():
    found = {f"theory.{name}": getattr(beamlock.theory, name) for name in beamlock.theory.__all__}
    for name in beamlock.__all__:
        thing = getattr(beamlock, name)
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            methods = inspect.getmembers(thing, inspect.isfunction)
            found |= {f"{name}.{key}": each for key, each in methods if not key.startswith("_")}
            if not (dataclasses.is_dataclass(thing) or issubclass(thing, msgspec.Struct)):
                found[name] = thing
        elif inspect.isfunction(thing):
            found[name] = thing
    return {name: parameters(each) for name, each in found.items()}


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {
        name: sorted(flag for each in command.params for flag in each.opts + each.secondary_opts)
        for name, command in commands.items()
    }


def keys():
    """Each key's default, by table and by the table's `kind` if it has one."""
    found = {}
    for section in msgspec.inspect.type_info(beamlock.Config).fields:
        kind = getattr(section.type, "item_type", section.type)
        for option in getattr(kind, "types", [kind]):
            for field in getattr(option, "fields", ()):
                name = ".".join(filter(None, (section.name, option.tag, field.name)))
                found[name] = "required" if field.required else repr(field.default)
    return found


def surface():
    classes = {name: getattr(beamlock, name) for name in beamlock.__all__}
    return {
        "members": {name: members(each) for name, each in classes.items() if inspect.isclass(each)},
        "signatures": signatures(),
        "flags": flags(),
        "keys": keys(),
    }
