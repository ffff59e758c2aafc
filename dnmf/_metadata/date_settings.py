"""What a caller can say of dates, where a column does not tell."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dnmf._errors import InputError
from dnmf._types import Json


@dataclass(frozen=True)
class DateSettings:
    """The arguments `day_first` and `time_zone`."""

    day_first: bool | None = None
    time_zone: str | None = None  # None is UTC

    def __post_init__(self) -> None:
        if self.day_first not in (None, True, False):
            raise InputError(f"day_first must be True or False, not {self.day_first!r}.")
        if self.time_zone is None:
            return
        try:
            ZoneInfo(self.time_zone)
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise InputError(
                f"Unknown time_zone {self.time_zone!r}. Give a name such as 'Europe/Zurich'."
            ) from None

    @property
    def given(self) -> Json:
        return {name: value for name, value in vars(self).items() if value is not None}

    def over(self, recipe: Json) -> "DateSettings":
        """These settings, completed by the settings in a recipe of `prepare`."""
        return DateSettings(**{name: recipe.get(name) for name in vars(self)} | self.given)
