"""A table of controls over time: which of its columns mean what."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.errors import suggest
from ocp.files.cells import is_number
from ocp.files.selection import Selection
from ocp.files.sheet import Sheet, read_sheet
from ocp.files.time_axis import Calendar, TimeAxis, find_time
from ocp.files.time_columns import NAMES
from ocp.model.language.expression import families, family_of
from ocp.model.member_texts import FEW, some
from ocp.model.reading.policy_rows import Columns, PolicyRows, keys_of
from ocp.model.structure import Model

_OF_PLANS = ("until", "cost", "burden", "spent on controls")


@dataclass(frozen=True)
class PolicyReader:
    """`off` has each control's value for the times that no row covers."""

    model: Model
    calendar: Calendar
    off: Mapping[str, float]

    @property
    def _control_names(self) -> list[str]:
        return [*self.model.controls, *families(self.model.controls)]

    def sheet(self, file: Path, content: bytes | None, selection: Selection) -> Sheet:
        names = [*NAMES, *self._control_names, *self.model.scope.groups]
        return read_sheet(file, names, content, selection)

    def _found(self, sheet: Sheet, states: list[str]) -> dict[str, int]:
        """A column with a group's name serves each member that has none."""
        model = self.model
        own = {*model.states, *model.controls, *model.triggers}
        found = {}
        for name in [*model.controls, *model.decided, *states]:
            for spelling in (name, family_of(name)):
                index = sheet.find(spelling)
                if index is not None and (
                    sheet.header[index] == name or sheet.header[index] not in own
                ):
                    found[name] = index
                    break
        return found

    def _unknown(self, sheet: Sheet, used: set[int]) -> list[str]:
        """The columns of numbers that mean nothing to this model."""
        known = {*self.model.scope.kinds, *self.model.outcomes, *NAMES, *_OF_PLANS}
        known |= {*families(self.model.outcomes)}
        return [
            title
            for i, title in enumerate(sheet.header)
            if i not in used
            and title
            and title.removeprefix("costate_").removesuffix(": total") not in known
            and any(map(is_number, sheet.cells(i, 20)))
        ]

    def columns(
        self, sheet: Sheet, states: list[str], hold: bool, strict: bool, is_guess: bool = False
    ) -> tuple[Columns, TimeAxis]:
        """Of the controls, the decided values and these `states`. A guess may have only states.

        With `strict`, a column of numbers that means nothing is refused.
        """
        model = self.model
        found = self._found(sheet, states)
        of_model = {*model.states, *self._control_names}
        own = {i for i, name in enumerate(sheet.header) if name in of_model}
        keys = keys_of(sheet, model, own | {*found.values()})
        labelling = {key.column for key in keys.values()}
        if not (axis := find_time(sheet, self.calendar, own | labelling)):
            raise sheet.error(None, "there is no time column", "name one t, day, time or date")
        rows = PolicyRows(sheet, model, self.off, axis, found, keys)
        chosen = {sheet.column(name) for name, _ in sheet.selection.where}
        unknown = self._unknown(sheet, {*axis.columns, *found.values(), *labelling, *chosen})
        for title in unknown[:FEW]:
            if strict or (model.controls and not found):
                fix = suggest(title, self._control_names)
                raise sheet.error(None, f"'{title}' is an unknown control", fix)
            sheet.warn(f"'{title}' is no control of this model, and is left out.")
        if unknown[FEW:]:
            sheet.warn(f"more columns are left out: {some(unknown[FEW:])}.")
        if model.controls and not (
            set(found) & {*model.controls, *model.decided} or (is_guess and found)
        ):
            sheet.column(next(iter(model.controls)))
        return rows.columns(hold), axis


def joins_distant_rows(columns: Columns) -> bool:
    """Whether straight lines join changes so far apart that they were likely meant as steps."""
    t = columns["t"]
    values = np.array([one for name, one in columns.items() if name != "t"]).reshape(-1, len(t))
    long = np.diff(t) > 0.1 * (t[-1] - t[0])
    return bool(np.diff(values)[:, long].any() and (np.diff(t) > 0).all())
