"""Finds what a module's source imports, in whatever way it does so."""

import ast
import re
from importlib.util import resolve_name

DOTTED = re.compile(r"\.*\w+(\.\w+)*")
# The arguments of the functions that import by name.
IMPORTERS = {
    "import_module": ["name", "package"],
    "__import__": ["name", "globals", "locals", "fromlist", "level"],
}


def imported(source, package):
    """Absolute dotted names. `from a import b` gives `a.b`, since `b` may be a module."""
    tree, names = ast.parse(source), set()
    strings = {text for text in texts(tree) if DOTTED.fullmatch(text)}
    aliases = {n.asname: n.name for n in ast.walk(tree) if isinstance(n, ast.alias) and n.asname}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Call):
            called = ast.unparse(node.func).rpartition(".")[2]
            if keys := IMPORTERS.get(aliases.get(called, called)):
                given = dict(zip(keys, node.args, strict=False))
                given |= {word.arg: word.value for word in node.keywords}
                names |= by_call(given, package, strings)
    # A table of whole names may be imported from in another file. It may hold "module:function".
    whole = (text.partition(":")[0] for text in texts(tree) if text.startswith("mpilr."))
    return names | set(filter(DOTTED.fullmatch, whole))


def by_call(arguments, package, strings):
    """A name that is computed may be completed by any of the file's `strings`."""
    name, anchor = arguments["name"], getattr(arguments.get("package"), "value", None)
    if isinstance(name, ast.Constant):
        names = {name.value}
    else:
        spelt = [text for text in texts(name) if text.endswith(".")]
        is_own = re.search("__package__|__name__", ast.unparse(name))
        prefix = package * bool(is_own) + "".join(spelt[:1])
        names = {prefix + text for text in strings}
    dots = "." * getattr(arguments.get("level"), "value", 0)
    names = {resolve_name(dots + n, anchor if isinstance(anchor, str) else package) for n in names}
    members = texts(arguments["fromlist"]) if "fromlist" in arguments else []
    return {f"{name}.{member}" for name in names for member in members} or names


def texts(tree):
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str)]
