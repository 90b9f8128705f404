"""Options that many calls share, written once and named in each call's signature and docstring."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_keywords(options: Mapping[str, tuple[Any, str]]) -> Callable[[Function], Function]:
    """For a function whose `**keywords` are these `options`, each with its default and its description.

    They then show in `help`, in Jupyter and in the reference, at the end of the section "Args".
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        named = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=x) for name, (x, _) in options.items()]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *named, rest])
        if function.__doc__:  # python -OO drops it
            indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
            lines = (textwrap.fill(f"{name}: {text}", 112, **indents) for name, (_, text) in options.items())  # type: ignore[arg-type]
            before, heading, after = inspect.cleandoc(function.__doc__).partition("\n\nReturns:")
            function.__doc__ = "\n".join([before, *lines]) + heading + after
        return function

    return decorate
