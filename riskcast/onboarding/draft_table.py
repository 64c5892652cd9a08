"""The table that a draft is made from: one row for each subject and time, with the joined tables' columns beside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from riskcast.data.reshaping import ROW_ID, long_frame
from riskcast.errors import InputError, quote
from riskcast.io.table import find_column, missing_column, readable, user_columns
from riskcast.onboarding.answers import NO_SUBJECT, ROLES, Answers, Outcome, WideOrder, read_outcomes
from riskcast.onboarding.joining import InferredJoin, ids_of, join_series, join_subjects
from riskcast.onboarding.profiles import ColumnProfile, as_dates, read_profiles
from riskcast.onboarding.published import PublishedLayout, published_layout
from riskcast.onboarding.roles import Choice, ColumnRoles
from riskcast.onboarding.serial_dates import likely_serials
from riskcast.onboarding.subject_column import find_subject
from riskcast.onboarding.wide import Groups, evident_order, wide_groups, wide_spec
from riskcast.spec import Spec
from riskcast.spec.causes import Rule
from riskcast.spec.codes import code_key, code_text
from riskcast.spec.tables import Epoch, Wide


@dataclass
class DraftTable:
    """`read` fills in the fields after `answers`."""

    frame: pl.DataFrame
    answers: Answers
    roles: ColumnRoles = field(init=False)
    outcomes: list[Outcome] = field(default_factory=list)
    joins: list[InferredJoin] = field(default_factory=list)
    unjoined: list[str] = field(default_factory=list)
    published: list[PublishedLayout] = field(default_factory=list)
    """Those that the main table and the joined ones follow."""
    groups: Groups = field(default_factory=dict)
    """The columns that look like one measure at several times."""
    wide: Wide | None = None
    serials: dict[str, ColumnProfile] = field(default_factory=dict)
    """As numbers: the columns that are read as dates from an `assumed_epoch`, until the user names one."""
    assumed_epoch: Epoch | None = None

    def read(self, tables: Mapping[str, pl.DataFrame]) -> None:
        layouts = [published_layout(user_columns(each)) for each in (self.frame, *tables.values())]
        self.published = [each for each in layouts if each]
        subject = self._subject(layouts[0])
        self.groups = wide_groups(user_columns(self.frame))
        for name, table in tables.items():
            self._join(name, join_subjects(self.frame, str(subject.value), name, table) if subject else None)
        self.outcomes = read_outcomes(self.answers, self.frame, [*user_columns(self.frame), *self.groups])
        given = self._given_roles()
        chosen = {"subject": subject} if subject else {}
        if (layout := layouts[0]) and layout.has_histories:
            chosen |= self._follow(layout, given)
        self.roles = self._infer_roles(given, chosen)
        if self.roles.is_longitudinal:
            self.groups = {}
        order = self.answers.wide_order or (evident_order(self.groups) if self.roles.layout == "wide" else None)
        if self.groups and order:
            self._unpivot(order, given, chosen)
        if self.roles.layout != "wide":
            self._check_columns(given)
        self._add_own_times()
        if not any(each.name in self.serials for each in self.time_columns):
            self.roles.profiles, self.serials = {**self.roles.profiles, **self.serials}, {}
        for name in [self.unjoined.pop(0) for _ in range(len(self.unjoined))]:
            join = join_series(
                self.frame, self.roles, name, tables[name], read_profiles(tables[name], None, self.answers.epoch)
            )
            self._join(name, join)
            if join:
                join.fields.update({"epoch": self.answers.epoch} if self.answers.epoch else {})
                self.roles.profiles = {**self.roles.profiles, **read_profiles(join.columns, None)}

    def _subject(self, layout: PublishedLayout | None) -> Choice | None:
        named, present = self.answers.subject, user_columns(self.frame)
        if named and named.lower() == NO_SUBJECT and not find_column(named, present, ()):
            return None
        if named:
            return Choice("data.subject", self._column(named), "you named it")
        found = (layout.subject, f"it is the id in {layout.title}") if layout else find_subject(self.frame)
        return Choice("data.subject", *found) if found else None

    def _join(self, name: str, join: InferredJoin | None) -> None:
        if join:
            self.joins.append(join)
            self.frame = self.frame.hstack(join.columns)
        else:
            self.unjoined.append(name)

    def _column(self, name: str) -> str:
        """A wide table's measure counts as a column."""
        present = user_columns(self.frame)
        if (found := find_column(name, [*present, *self.groups], ())) is None:
            raise missing_column(name, present, "The data")
        if found in present:
            readable(self.frame[found].clear())  # Refuses a column of an unusable type.
        return found

    def _given_roles(self) -> dict[str, str]:
        names = {role: name for role in ROLES if (name := getattr(self.answers, role))}
        if names.get("subject", "").lower() == NO_SUBJECT:
            del names["subject"]
        given = {role: self._column(name) for role, name in names.items()}
        if len(set(given.values())) < len(given):
            raise InputError("invalid_request", "One column is given two roles. Keep one.")
        return given

    def _follow(self, layout: PublishedLayout, given: Mapping[str, str]) -> dict[str, Choice]:
        """Takes the publisher's outcomes wherever the user gives none, and returns its roles."""
        answered = {each.meaning for each in self.outcomes}
        if "status" not in given and all(each.code is None for each in self.outcomes):
            for cause in (layout.event, *layout.exits):
                if (meaning := "event" if cause is layout.event else "exit") not in answered:
                    rules = map(Rule.model_validate, cause["when"])
                    self.outcomes += [Outcome(meaning, rule=rule, name=cause["name"]) for rule in rules]  # type: ignore[arg-type]
            self.outcomes.sort(key=lambda each: each.meaning != "event")
            listed = {code_key(code) for each in self.outcomes if each.rule for code in each.rule.codes}
            active = [code for code in layout.data["active_codes"] if code_key(code) not in listed]
            self.answers = self.answers.model_copy(update={"active": (*self.answers.active, *active)})
        order = self.answers.date_order or layout.data.get("date_order")
        self.answers = self.answers.model_copy(update={"date_order": order})
        columns = {"time": layout.data["time"], "origin": next((it.origin for it in self.published if it.origin), None)}
        return {
            role: Choice(f"data.{role}", name, f"it is so in {layout.title}")
            for role, name in columns.items()
            if name in self.frame.columns and role not in given
        }

    def _infer_roles(self, given: Mapping[str, str], chosen: Mapping[str, Choice]) -> ColumnRoles:
        frame, outcomes = self.frame, self.outcomes
        order, epoch = self.answers.date_order, self.answers.epoch
        profiles = {name: each for name, each in read_profiles(frame, order, epoch).items() if name != ROW_ID}
        given = {role: name for role, name in given.items() if name in profiles}
        cause_times = list(dict.fromkeys(each.time for each in outcomes if each.time and each.time in profiles))
        times = [*cause_times, *(name for role, name in given.items() if role in ("time", "end_time", "origin"))]
        epochs = likely_serials(profiles, times, epoch) | (dict.fromkeys(times, epoch) if epoch else {})
        self.serials = {} if epoch else {name: profiles[name] for name in epochs}
        self.assumed_epoch = next(iter(epochs.values()), None)
        for name, own in epochs.items():
            if (column := profiles[name].column) and profiles[name].kind == "number":
                profiles[name] = as_dates(column, order, own)
        for name in times:
            _check_time(profiles[name], next((role for role in given if given[role] == name), "time"))

        # Where rules give the outcomes, the first one's column stands in for the status while the times are found.
        needs_status = not outcomes or any(each.time is None for each in outcomes)
        by_rules = bool(outcomes) and all(each.code is None for each in outcomes) and "status" not in given
        tested = [each.rule.column for each in outcomes if each.rule and not each.time and each.rule.column in profiles]
        chosen = dict(chosen) | ({"status": Choice("", tested[0], "")} if by_rules and tested else {})
        ids = frame.get_column(str(chosen["subject"].value) if "subject" in chosen else ROW_ID, default=None)
        subject = np.arange(frame.height) if ids is None else ids_of(ids).rank("dense").to_numpy().astype(np.int64) - 1
        codes = [code_key(code) for code in (*self.answers.active, *(each.code for each in outcomes if each.code))]
        roles = ColumnRoles(
            profiles, subject, given, chosen, codes=codes, cause_times=cause_times, needs_status=needs_status
        )
        roles.infer(guess=not (by_rules and any(each.has_histories for each in self.published)) or "end_time" in given)
        if by_rules:
            roles.chosen.pop("status", None)
        return roles

    def _unpivot(self, order: WideOrder, given: Mapping[str, str], chosen: Mapping[str, Choice]) -> None:
        self.wide = wide_spec(self.groups, order)
        taken = [*self.frame.columns, *self.groups]
        time = next(
            name for count in range(len(taken) + 1) if not find_column(name := "period" + "_" * count, taken, ())
        )
        data = {"subject": chosen["subject"].value if "subject" in chosen else None, "time": time, "wide": self.wide}
        event = {"name": "event", "when": [{"column": time, "filled": True}]}
        self.frame = long_frame(
            self.frame, Spec.model_validate({"data": data, "event": event, "period": 1, "horizon": 1})
        )
        columns = [name for name in max((each.columns for each in self.wide.measures), key=len) if name]
        first, last = (f"{quote(columns[at])} at {code_text(self.wide.times[at])}" for at in (0, -1))
        reason = f"the table is unpivoted, from {first} to {last}"
        kept = {role: choice for role, choice in self.roles.chosen.items() if role == "end_time"}
        given = {role: name for role, name in given.items() if role != "time"}
        self.roles = self._infer_roles(given, {**kept, **chosen, "time": Choice("data.time", time, reason)})

    def _check_columns(self, given: Mapping[str, str]) -> None:
        """A measure can be named only once it is unpivoted, and its own columns only until then."""
        tests = (test for each in self.outcomes if each.rule for test in (each.rule, *each.rule.provided))
        named = (*given.values(), *(test.column for test in tests), *(each.time for each in self.outcomes if each.time))
        for name in (each for each in named if each not in self.roles.profiles):
            raise missing_column(name, self.roles.profiles, "The unpivoted data" if self.wide else "The data")

    def _add_own_times(self) -> None:
        """With a status for each cause, as with relapse and death, each may have a time of its own."""
        roles, end = self.roles, self.roles.column("end_time")
        if roles.layout != "one_row" or end is None:
            return
        for at, each in enumerate(self.outcomes):
            if each.rule and not each.time:
                pairs = roles.follow_up.pairs(roles.profiles[each.rule.column])
                if pairs and any(pairs[0].time is twin for twin in roles.follow_up.twins(end)):
                    self.outcomes[at] = replace(each, time=pairs[0].time.name)

    @property
    def time_columns(self) -> Sequence[ColumnProfile]:
        """Those of the roles, and of the causes."""
        roles = (self.roles.column(role) for role in ("time", "end_time", "origin"))
        return [*filter(None, roles), *(self.roles.profiles[each.time] for each in self.outcomes if each.time)]


def _check_time(profile: ColumnProfile, role: str) -> None:
    if profile.kind not in ("number", "date") or len(profile.unique) == 0:
        detail = f"Column {quote(profile.name)} holds neither numbers nor dates. Name another as the `{role}`."
        raise InputError("not_a_date", detail)
