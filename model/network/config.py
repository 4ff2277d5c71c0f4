"""The network's configuration and presets."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_serializer, model_validator

from ..host.settings import Settings
from ..notes.event_sets import PIANO, Tracks, check_tracks, named_tracks

MIN_SEGMENT_SECONDS = 0.5
MAX_SEGMENT_SECONDS = 120.0

Size = Annotated[int, Field(ge=1, le=8192)]


class NetworkConfig(Settings):
    """The defaults are the paper's. docs/training.md describes each key."""

    sample_rate: int = Field(default=44100, ge=4000, le=192_000)
    hop: Size = 1024
    window: int = Field(default=4096, ge=16, le=65536)
    learned_windows: int = Field(default=5, ge=0, le=64)
    mels: Size = 229
    min_frequency: float = Field(default=30.0, ge=0)
    max_frequency: float = 8000.0
    base_width: int = Field(default=64, ge=2, le=1024, multiple_of=2)
    heads: Size = 8
    layers: int = Field(default=6, ge=1, le=128)
    hidden_factor: int = Field(default=4, ge=1, le=16)
    track_width: Size = 128
    scorer: Literal["linear", "mlp", "pairwise"] = "linear"
    scorer_hidden: Size = 512
    length_scaling: Literal["linear", "sqrt", "none"] = "linear"
    velocity_hidden: Size = 512
    timing_hidden: Size = 512
    dropout: float = Field(default=0.1, ge=0, lt=1)
    segment_seconds: float = Field(default=16.0, ge=MIN_SEGMENT_SECONDS, le=MAX_SEGMENT_SECONDS)
    step_seconds: float = Field(default=8.0, ge=MIN_SEGMENT_SECONDS / 2)
    incomplete_events: bool = True
    pedal_extension: bool = True
    initialisation: Literal["paper", "quick"] = "paper"
    tracks: Tracks | None = None  # None is the piano

    @field_validator("tracks", mode="before")
    @classmethod
    def _read_tracks(cls, tracks: Any) -> Any:
        return named_tracks(tracks) if isinstance(tracks, str | list | range) else tracks

    @model_serializer(mode="wrap")
    def _as_released(self, serialise: Any) -> dict[str, Any]:
        """A piano is stored without the key, so that earlier releases read it."""
        return {key: value for key, value in serialise(self).items() if value is not None}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        state["__dict__"].setdefault("tracks", None)  # which earlier releases did not pickle
        super().__setstate__(state)

    @property
    def event_set(self) -> Tracks:
        return self.tracks or PIANO

    @property
    def pitches(self) -> list[int]:
        return [track.pitch for track in self.event_set]

    def to_dict(self) -> dict[str, Any]:
        """peft asks this of a model's `config`."""
        return self.model_dump()

    def with_tracks(self, tracks: Any) -> NetworkConfig:
        """Only a piano has pedal extension, unless that is asked for afterwards."""
        config = NetworkConfig.parse(dict(self) | {"tracks": tracks}, "the event set")
        is_extended = self.pedal_extension and config.tracks in (None, self.tracks)
        return config.model_copy(update={"pedal_extension": is_extended})

    @property
    def width(self) -> int:
        return 4 * self.base_width

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"heads = {self.heads} must divide 4 * base_width = {self.width}")
        if not self.min_frequency < self.max_frequency <= self.sample_rate / 2:
            raise ValueError("expected min_frequency < max_frequency <= sample_rate / 2")
        if self.step_seconds > self.segment_seconds:
            raise ValueError("step_seconds must not exceed segment_seconds")
        if self.tracks is not None:
            check_tracks(self.tracks)
        return self


PRESETS = {
    "paper": NetworkConfig(),
    "released": NetworkConfig(track_width=256, pedal_extension=False),
    "tiny": NetworkConfig(
        learned_windows=1,
        mels=157,
        max_frequency=4500.0,
        base_width=16,
        heads=2,
        layers=2,
        hidden_factor=2,
        track_width=32,
        scorer_hidden=32,
        length_scaling="none",
        velocity_hidden=64,
        timing_hidden=64,
        segment_seconds=2.0,
        step_seconds=1.0,
        initialisation="quick",
    ),
}
