"""Which labels may come first, last, and after which others, in the BIO and BIOES schemes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Each scheme's prefixes, as BIOES spells them: begin, inside, end and single.
_BIOES = {"B": "B", "I": "I", "E": "E", "S": "S", "L": "E", "U": "S"}
_PREFIXES = {"BIO": {"B": "B", "I": "I"}, "BIOES": _BIOES, "BILOU": _BIOES}


class Allowed(NamedTuple):
    transition: Tensor  # bool [previous, next]
    initial: Tensor
    final: Tensor


class _Tag(NamedTuple):
    prefix: str
    kind: str


_OUTSIDE = _Tag("O", "")


def allowed_by(scheme: str, names: Sequence[str]) -> Allowed:
    """Raises ValueError for an unknown scheme, or for a name that it does not have."""
    if not isinstance(scheme, str) or scheme.upper() not in _PREFIXES:
        raise ValueError(f"scheme is {scheme!r}; expected one of {', '.join(_PREFIXES)}")
    scheme = scheme.upper()
    tags = [_parsed(name, scheme) for name in names]

    def may_follow(previous: _Tag, tag: _Tag) -> bool:
        is_open = previous.prefix in "BI"
        if tag.prefix in "IE":
            return is_open and previous.kind == tag.kind
        return scheme == "BIO" or not is_open

    # A sequence begins and ends as if it stood between two O's.
    return Allowed(
        transition=torch.tensor([[may_follow(previous, tag) for tag in tags] for previous in tags]),
        initial=torch.tensor([may_follow(_OUTSIDE, tag) for tag in tags]),
        final=torch.tensor([may_follow(tag, _OUTSIDE) for tag in tags]),
    )


def _parsed(name: str, scheme: str) -> _Tag:
    if name == "O":
        return _OUTSIDE
    prefixes = _PREFIXES[scheme]
    if name[:1] not in prefixes or name[1:2] not in ("", "-", "_"):
        raise ValueError(
            f"the label {name!r} is not of the scheme {scheme}; expected O, or one of "
            f"{', '.join(prefixes)} and a kind, as in B-PER"
        )
    return _Tag(prefixes[name[0]], name[2:])
