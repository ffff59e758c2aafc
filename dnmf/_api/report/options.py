"""The arguments of a report that say what it shows."""

from collections.abc import Sequence
from dataclasses import dataclass

from dnmf._api.topics.groups import named_by
from dnmf._checks import check_choice, check_integer
from dnmf._errors import InputError


@dataclass(frozen=True)
class ReportOptions:
    """As in `Result.report`."""

    title: str | None = None
    top: int = 12
    by: Sequence[str] | None = None
    freq: str | float | None = None
    image_shape: Sequence[int] | None = None
    image_order: str = "C"
    most_entries: int | None = None  # a card leaves a V unread that is larger, or not on this disk

    def __post_init__(self) -> None:
        check_integer("top", self.top)
        check_choice("image_order", self.image_order, ("C", "F"))
        if self.freq is not None:
            named_by(self.freq)
        if self.image_shape is not None:
            if not isinstance(self.image_shape, Sequence) or len(self.image_shape) != 2:
                raise InputError(f"image_shape is a height and a width, not {self.image_shape!r}.")
            for side in self.image_shape:
                check_integer("Each side of image_shape", side)
