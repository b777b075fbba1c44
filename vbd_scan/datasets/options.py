"""What a user can say where a dataset's layout does not speak for itself."""

from dataclasses import dataclass
from typing import Literal

# "folders": every top folder is a class. "unlabelled": no image has a label.
LayoutName = Literal["auto", "folders", "unlabelled"]


@dataclass(frozen=True)
class LayoutOptions:
    layout: LayoutName = "auto"
    path_column: str | None = None
    label_column: str | None = None
    annotations: bool = False  # stores give their rows' boxes and captions, which no scan needs

    @property
    def names_columns(self) -> bool:
        return bool(self.path_column or self.label_column)


AUTO = LayoutOptions()
