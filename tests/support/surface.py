"""Everything that a program can be written against, as plain data."""

import dataclasses
import inspect
from contextlib import suppress

import msgspec
import typer

import beamlock
from beamlock_tools import simulator
from beamlock_tools.cli import build_app

# Programs read these and never make them, so their fields count and their constructors do not.
_ONLY_RETURNED = {
    "Frame",
    "UserResult",
    "simulator.FrameTruth",
    "simulator.Piece",
    "simulator.UserTruth",
}


def shown(default):
    """A dataclass's default instance is shown bare, since it may gain fields."""
    with suppress(TypeError):
        if dataclasses.is_dataclass(default) and default == type(default)():
            return f"{type(default).__name__}()"
    return repr(default)


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    fields = getattr(kind, "__dataclass_fields__", getattr(kind, "__struct_fields__", ()))
    return sorted({*fields, *(name for name in dir(kind) if not name.startswith("_"))})


def public_names():
    """Each public name's object. All but `beamlock`'s own are prefixed with their module."""
    modules = {
        "": beamlock,
        "theory.": beamlock.theory,
        "stages.": beamlock.stages,
        "simulator.": simulator,
    }
    return {
        prefix + name: getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }


def signatures():
    found = {}
    for name, thing in public_names().items():
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            methods = inspect.getmembers(thing, inspect.isfunction)
            found |= {f"{name}.{key}": each for key, each in methods if not key.startswith("_")}
            if not (issubclass(thing, msgspec.Struct) or name in _ONLY_RETURNED):
                found[name] = thing
        elif callable(thing) and not inspect.isclass(thing):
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
    names = public_names()
    return {
        "names": sorted(names),
        "members": {name: members(each) for name, each in names.items() if inspect.isclass(each)},
        "signatures": signatures(),
        "flags": flags(),
        "keys": keys(),
    }
