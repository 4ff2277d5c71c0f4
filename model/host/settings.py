"""The base of every configuration that users can write."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError


class Settings(BaseModel):
    """Typed and immutable; an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Any, origin: object) -> Self:
        """Raises ValueError with every faulty key, and where the values came from."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = "; ".join(map(_describe, error.errors()))
            raise ValueError(f"{origin}: {faults}") from None


def _describe(fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"{key}: unknown key"
    if key and not isinstance(fault["input"], dict):
        return f"{key} = {fault['input']!r}: {fault['msg']}"
    return fault["msg"]
