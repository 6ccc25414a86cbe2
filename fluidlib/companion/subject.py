"""Finding out which model produced some results, and describing any difference in a caption.

A variable in a notebook may be older than the parameters. So a table never relies on the parameters
or on the keys of a dict. It asks each result for its origin.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fluidlib.companion.scorecard import Card
from fluidlib.estimates.origin import origin_of


class Subject(NamedTuple):
    """Whether some results have the paper's model and settings, as found by `Run.subject`.

    Attributes
    ----------
    is_papers : bool
        Whether all the results have the paper's model and settings.
    note : str
        Sentences to append to a caption, which name the model and settings of the results. The note
        is empty if `is_papers` is true and the notebook also has the paper's model.
    card : Card
        The scorecard if `is_papers` is true. Otherwise, a card that has no printed numbers and
        records nothing.
    """

    is_papers: bool
    note: str
    card: Card


def made_with(result: Any, model: Any = None, /, **settings: Any) -> tuple[Any, ...]:
    """Return the model and some of the settings that produced a result.

    Parameters
    ----------
    result : object
        A result of a function such as ``estimate`` or ``exact``.
    model : object, optional
        The model to return if the result does not record its origin.
    **settings
        The names of the settings, each with the value to return if the result does not record its
        origin.

    Returns
    -------
    tuple
        The model, followed by the value of each setting.
    """
    if origin := origin_of(result):
        return origin.model, *(origin.settings.get(name) for name in settings)
    return model, *settings.values()


def flatten(nested: Any) -> Iterator[Any]:
    """Yield the entries of nested lists, tuples and dicts."""
    if isinstance(nested, Mapping):
        nested = list(nested.values())
    if isinstance(nested, list | tuple):
        for entry in nested:
            yield from flatten(entry)
    else:
        yield nested


def identify(
    things: Any, papers: Any, present: Any, name: str, settings: Mapping[str, Any]
) -> tuple[bool, str]:
    """Return whether all `things` have the `papers` models and `settings`, and a caption's note.

    `things` are results or models, and `present` holds the models that the notebook now uses.
    """
    papers, present = list(flatten(papers)), list(flatten(present))
    models = []
    other_settings = []
    is_unknown = False
    for thing in flatten(things):
        if origin := origin_of(thing):
            models.append(origin.model)
            used = origin.settings | vars(thing)  # the `method` field says what "auto" chose
            other_settings += [
                f"{key} = {used.get(key)!r}"
                for key, allowed in settings.items()
                if used.get(key) not in flatten(allowed)
            ]
        elif isinstance(thing, type(papers[0])):
            models.append(thing)
        else:
            is_unknown = True

    others = [model for model in models if model not in papers]
    outdated = [model for model in models if model not in present and present != papers]
    sentences = []
    if others:
        sentences.append(f"Computed with {_differences(others, papers)}, which is not {name}.")
    elif outdated:
        sentences.append(f"Computed for {name}, with {_differences(outdated, present)}.")
    if outdated:
        sentences.append("The notebook now has another model.")
    if other_settings:
        listed = ", ".join(dict.fromkeys(other_settings))
        sentences.append(f"Computed with {listed}, which is not the paper's setting.")
    if is_unknown:
        sentences.append("Some results are missing, or do not say which model they are of.")
    is_papers = not (others or other_settings or is_unknown)
    return is_papers, "".join(f" {sentence}" for sentence in sentences)


def _differences(models: list[Any], references: list[Any]) -> str:
    """List the fields in which each of the `models` differs from the most similar reference."""
    texts = []
    for model in models:
        candidates = [
            _differing_fields(model, one) for one in references if type(one) is type(model)
        ]
        nearest = min(candidates or [[repr(model)]], key=len)
        texts.append(", ".join(nearest))
    return "; ".join(dict.fromkeys(texts))


def _differing_fields(model: Any, reference: Any) -> list[str]:
    names = [field.name for field in dataclasses.fields(model)]
    differing = [name for name in names if getattr(model, name) != getattr(reference, name)]
    return [f"{name} = {getattr(model, name)!r}" for name in differing]
