"""Options that many calls share, written once and named in each call's signature and docstring."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def with_keywords(options: Mapping[str, tuple[Any, str]], **usual: str) -> Callable[[Function], Function]:
    """For a function whose `**keywords` are these `options`, each with its default and its description.

    They then show in `help`, in Jupyter and in the reference, at the end of the section "Args". So do the `usual`
    descriptions, for the arguments that the function names itself and does not describe.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        named = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=x) for name, (x, _) in options.items()]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *named, rest])
        if function.__doc__:  # python -OO drops it
            before, heading, after = inspect.cleandoc(function.__doc__).partition("\n\nReturns:")
            undescribed = signature.parameters.keys() - re.findall(r"^ {4}(\w+): ", before, re.M)
            texts = {name: text for name, text in usual.items() if name in undescribed}
            texts |= {name: text for name, (_, text) in options.items()}
            wrapper = textwrap.TextWrapper(112, initial_indent=" " * 4, subsequent_indent=" " * 8)
            lines = (wrapper.fill(f"{name}: {text}") for name, text in texts.items())
            function.__doc__ = "\n".join([before, *lines]) + heading + after
        return function

    return decorate
